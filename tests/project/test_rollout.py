"""The rollout script and the controllers' templates, against a real broker and a real Prometheus."""

import os
import re
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import yaml

from tests.support.monitoring import DEPLOY, ROOT, output_of, program, start_prometheus
from tests.support.service import wait_for
from tests.support.shop import messages_of

ARGO, FLAGGER = (
    yaml.safe_load((DEPLOY / "rollouts" / name).read_text())["spec"]
    for name in ("argo-analysis.yaml", "flagger-metric.yaml")
)
START, DAY, STEPS = 1_767_225_600, 86_400, (5, 20, 50)


def queries(experiment):
    """The queries of Argo and of Flagger, filled in for arm b."""
    values = {"experiment": experiment, "arm": "b"}
    texts = (ARGO["metrics"][0]["provider"]["prometheus"]["query"], FLAGGER["query"])
    return [
        re.sub(r"{{ ?(?:args|variables)\.(\w+) ?}}", lambda name: values[name[1]], text) for text in texts
    ]


def traffic(experiment, percent, lift):
    """Spending drifts from phase to phase, which only a comparison within phases survives."""
    phase = STEPS.index(percent)
    rng = np.random.default_rng(percent)
    is_treated = rng.random(2500) < percent / 100
    spend = rng.gamma(4, 10 - 2 * phase, 2500) * (1 + lift * is_treated)
    rows = {
        "test": experiment,
        "arm": np.where(is_treated, "b", "a"),
        "at": START + phase * DAY,
        "spend": spend,
    }
    return messages_of(pd.DataFrame(rows))


def test_the_script_ramps_a_good_arm_to_ship_and_stops_a_bad_one(rig):
    phases = [
        {
            "start": datetime.fromtimestamp(START + index * DAY, UTC),
            "arms": {"a": 100 - percent, "b": percent},
        }
        for index, percent in enumerate(STEPS)
    ]
    rig.create(2)
    worker = rig.start(
        {
            "input": {"arm": "arm", "experiment": "test", "time": "at"},
            "metrics": {"spend": {"value": "spend", "guardrail": 0.02}},
            "experiments": {name: {"control": "a", "phases": phases} for name in ("good", "bad")},
            "kafka": {"interval": "300ms"},
        }
    )
    answer = start_prometheus(rig, worker)
    sent = 0
    # The test plays the flag service: it hears each weight, sends that traffic, and lets the script go on.
    for name, body in (
        ("set-weight", 'echo "weight $3"; read -r _'),
        ("cuped-stream", f'exec "{sys.executable}" -m cuped_stream "$@"'),
    ):
        (rig.folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (rig.folder / name).chmod(0o755)
    settings = {"SET_WEIGHT": "set-weight", "URL": worker.url, "PATH": f"{rig.folder}:{os.environ['PATH']}"}

    def roll_out(experiment, lift):
        nonlocal sent
        command = [ROOT / "examples/rollout.sh", experiment, "b", "0", *map(str, STEPS)]
        weights_and_decisions = []
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=os.environ | settings, cwd=ROOT, **pipes) as script:
            rig.callback(script.kill)
            for line in script.stdout:
                if decision := re.match(r"(\w+):", line):
                    weights_and_decisions.append(decision[1])
                elif line.startswith("weight"):
                    percent = int(line.split()[1])
                    weights_and_decisions.append(str(percent))
                    if percent in STEPS:
                        messages = traffic(experiment, percent, lift)
                        rig.send(messages)
                        sent += len(messages)
                        wait_for(lambda sent=sent: sum(worker.series("cuped_units").values()) == sent)
                    print(file=script.stdin, flush=True)
        return script.returncode, " ".join(weights_and_decisions)

    def results(experiment):
        return [float(sample["value"][1]) for query in queries(experiment) for sample in answer(query)]

    assert results("good") == [0, -1]
    assert roll_out("good", 0.07) == (0, "5 keep_running 20 ship 50 ship 100")
    assert roll_out("bad", -0.14) == (3, "5 keep_running 20 roll_back 0")
    wait_for(lambda: (results("good"), results("bad")) == ([1, 1], [-1, -1]))
    worker.kill()
    wait_for(lambda: results("good") == [0, -1])


def series(name, values="1x10", instance="w1", experiment="x", **labels):
    labels |= {"instance": instance, "experiment": experiment}
    return {
        "series": name + "{" + ",".join(f'{key}="{value}"' for key, value in labels.items()) + "}",
        "values": values,
    }


def decided(decision, values="1x10", arm="b", **labels):
    return series("cuped_decision", values, arm=arm, decision=decision, **labels)


CAUGHT_UP = series("cuped_caught_up")
UNITS = series("cuped_units", arm="b")
HARM = series("cuped_alert", arm="b", kind="harm")
# The series, and what Argo's query and Flagger's make of them.
CASES = {
    "ship": ([decided("ship")], 1, 1),
    "running": ([decided("keep_running"), CAUGHT_UP, UNITS], 0, 0),
    "behind": ([decided("keep_running"), series("cuped_caught_up", "0x10"), UNITS], 0, -1),
    "no units": ([decided("keep_running"), CAUGHT_UP, series("cuped_units", "0x10", arm="b")], 0, -1),
    "harm": ([decided("roll_back")], -1, -1),
    "suspect": ([decided("investigate"), CAUGHT_UP, UNITS], 0, -1),
    "suspect and harmful": ([decided("investigate"), HARM], -1, -1),
    "of no use": ([decided("no_difference")], 0, -1),
    "absent": ([decided("ship", arm="c"), decided("ship", experiment="y")], 0, -1),
    "no longer scraped": ([decided("ship", "1x5")], 0, -1),
    "withdrawn": ([decided("ship", "1x8 stale")], 0, -1),
    "two publishers disagree": ([decided("ship"), decided("investigate", instance="w2")], 0, -1),
}


def test_stale_absent_or_suspect_data_never_promotes(tmp_path):
    tests = [
        {
            "name": name,
            "interval": "30s",
            "input_series": inputs,
            "promql_expr_test": [
                {"expr": query, "eval_time": "5m", "exp_samples": [{"labels": "{}", "value": value}]}
                for query, value in zip(queries("x"), expected, strict=True)
            ],
        }
        for name, (inputs, *expected) in CASES.items()
    ]
    (tmp_path / "cases.yml").write_text(yaml.safe_dump({"tests": tests}))
    assert "SUCCESS" in output_of(program("promtool"), "test", "rules", tmp_path / "cases.yml")
    (metric,) = ARGO["metrics"]
    assert (metric["successCondition"], metric["failureCondition"]) == ("result[0] == 1", "result[0] == -1")
    assert metric["inconclusiveLimit"] < metric["count"]
