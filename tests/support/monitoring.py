"""A real Prometheus and Alertmanager on loopback, with the files in deploy/."""

import json
import shutil
import subprocess
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import pytest
import yaml

from tests.support.processes import free_port, start_tethered, stop_tethered
from tests.support.quick import needs_server
from tests.support.service import http_get, wait_for

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def program(*names):
    """The path of the first of these that is installed. If none is, the test skips."""
    for name in names:
        if path := shutil.which(name):
            return path
    pytest.skip(f"{names[0]} is not installed")


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def start_server(rig, command, config, *options):
    needs_server()
    address = f"127.0.0.1:{free_port()}"
    path = rig.folder / f"{Path(command).name}.yml"
    path.write_text(yaml.safe_dump(config))
    arguments = [command, f"--config.file={path}", f"--web.listen-address={address}", *options]
    rig.callback(stop_tethered, start_tethered(arguments, stderr=subprocess.DEVNULL))
    wait_for(lambda: http_get(f"http://{address}/-/ready")[0] == 200)
    return address


def start_prometheus(rig, worker, alertmanager=None):
    """Returns a function that runs a query."""
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["alerting"]["alertmanagers"][0]["static_configs"][0]["targets"] = (
        [alertmanager] if alertmanager else []
    )
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [urlsplit(worker.url).netloc]
    address = start_server(rig, program("prometheus"), config, f"--storage.tsdb.path={rig.folder / 'series'}")

    def answer(query):
        _, body = http_get(f"http://{address}/api/v1/query?{urlencode({'query': query})}")
        return json.loads(body)["data"]["result"]

    return answer
