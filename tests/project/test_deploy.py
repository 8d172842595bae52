"""The files in deploy/, through a real Prometheus and Alertmanager."""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import yaml

from cuped_stream import Config
from tests.support.monitoring import DEPLOY, ROOT, output_of, program, start_prometheus, start_server
from tests.support.service import wait_for
from tests.support.shop import messages_of, shop_config, shop_units


def test_promtool_passes_the_config_and_the_rules_unit_tests():
    assert "14 rules found" in output_of(
        program("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml"
    )
    assert "SUCCESS" in output_of("promtool", "test", "rules", DEPLOY / "prometheus/rules_test.yml")
    assert "SUCCESS" in output_of(program("amtool"), "check-config", DEPLOY / "alertmanager/alertmanager.yml")


def test_the_compose_file_is_valid_and_opens_ports_on_loopback_only():
    assert "grafana" in output_of(program("docker-compose"), "config")
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values()
    ports = [port for service in services for port in service.get("ports", [])]
    assert len(ports) == 5
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert all(
        (ROOT / volume.partition(":")[0]).exists()
        for service in services
        for volume in service.get("volumes", [])
    )


def test_the_image_and_the_manifests_agree():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    workers = yaml.safe_load((DEPLOY / "kubernetes/statefulset.yaml").read_text())["spec"]
    pod = workers["template"]["spec"]
    kustomization = DEPLOY / "kubernetes/kustomization.yaml"
    volumes = [*pod["volumes"], *(claim["metadata"] for claim in workers["volumeClaimTemplates"])]
    mounts = {mount["mountPath"]: mount["name"] for mount in pod["containers"][0]["volumeMounts"]}
    assert sorted(volume["name"] for volume in volumes) == sorted(mounts.values())
    assert {"name": mounts.pop("/tmp"), "emptyDir": {}} in volumes
    assert all(
        (kustomization.parent / resource).exists()
        for resource in yaml.safe_load(kustomization.read_text())["resources"]
    )
    assert f"USER {pod['securityContext']['runAsUser']}\n" in dockerfile
    assert all(path in dockerfile for path in mounts)
    assert Config.load(DEPLOY / "kubernetes/config.toml").experiments


def test_the_image_has_every_extra_that_a_login_asks_for():
    sources = "".join(path.read_text() for path in (ROOT / "cuped_stream/service").rglob("*.py"))
    asked = set(re.findall(r"pip install 'cuped-stream\[(\w+)\]'", sources))
    installed = re.search(r"pip install .*'\.\[(.*)\]'", (DEPLOY / "Dockerfile").read_text())[1]
    assert asked == set(installed.split(","))


def test_git_ignores_the_secrets_that_alertmanager_reads():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    outside, inside, _ = services["alertmanager"]["volumes"][0].split(":")
    secrets = re.findall(r"_file: (\S+)", (DEPLOY / "alertmanager/alertmanager.yml").read_text())
    paths = [secret.replace(inside, outside) for secret in secrets]
    assert len(paths) == 2
    assert output_of("git", "-C", ROOT, "check-ignore", *paths).split() == paths


@pytest.fixture
def receivers():
    """A stand-in for Slack and PagerDuty, and what was posted to each of its paths."""
    posted = {}

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            posted[self.path] = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", posted
        server.shutdown()


def alertmanager_config(url, folder):
    """With its routes switched on, and both receivers pointed at the stand-in."""
    text = (DEPLOY / "alertmanager/alertmanager.yml").read_text()
    config = yaml.safe_load(re.sub(r"# (routes:|  - \{receiver)", r"\1", text))
    config["route"]["group_wait"] = "0s"
    config["templates"] = [str(DEPLOY / "alertmanager" / name) for name in config["templates"]]
    (folder / "slack").write_text(f"{url}/slack")
    (folder / "key").write_text("routing-key")
    _, slack, pagerduty = config["receivers"]
    slack["slack_configs"][0]["api_url_file"] = str(folder / "slack")
    pagerduty["pagerduty_configs"][0] |= {"url": f"{url}/pagerduty", "routing_key_file": str(folder / "key")}
    return config


def test_a_harmful_arm_reaches_slack_and_pagerduty_and_every_dashboard_query_answers(rig, receivers):
    url, posted = receivers
    rig.create(2)
    config = shop_config({"revenue": {"value": "revenue", "guardrail": 0.02}}, arms=None)
    config["experiments"] = {
        "my shop": config["experiments"]["shop"] | {"arms": {"control": 2, "b": 1, "<!here>": 1}}
    }
    worker = rig.start(config)
    options = (f"--storage.path={rig.folder / 'alerts'}", "--cluster.listen-address=")
    command = program("prometheus-alertmanager", "alertmanager")
    alertmanager = start_server(rig, command, alertmanager_config(url, rig.folder), *options)
    answer = start_prometheus(rig, worker, alertmanager)

    rig.send([*messages_of(shop_units(4000, lifts=(0, 0, -0.5)).replace({"c": "<!here>"})), b"junk"])
    wait_for(lambda: len(posted) == 2)
    (slack,) = posted["/slack"]["attachments"]
    page = posted["/pagerduty"]
    link = "http://127.0.0.1:9464/#my%20shop"
    advice = "Check the arm for a fault, and consider turning it off.\n"
    assert slack["title"] == "Arm &lt;!here&gt; of my shop is surely harming revenue."
    assert (slack["title_link"], slack["text"]) == (link, advice)
    assert page["payload"]["summary"] == "Arm <!here> of my shop is surely harming revenue."
    assert (page["client_url"], page["payload"]["custom_details"]["firing"]) == (link, advice)
    assert (page["routing_key"], page["payload"]["severity"]) == ("routing-key", "critical")

    dashboard = json.loads((DEPLOY / "grafana/dashboards/cuped-stream.json").read_text())
    queries = [
        re.sub(r"\$\w+", ".*", target["expr"]) for panel in dashboard["panels"] for target in panel["targets"]
    ]
    for variable in dashboard["templating"]["list"]:
        series, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
        queries.append(f'{series}{{{label}!=""}}')
    for query in queries:
        assert wait_for(lambda query=query: answer(query), seconds=30), query
