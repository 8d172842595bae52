"""The program as a process: pipes, signals and terminals."""

import json
import os
import pty
import signal
import socket
import subprocess
import sys
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

from cuped_stream import __version__
from cuped_stream.cli.commands import demo as demo_command
from cuped_stream.cli.main import COMMANDS
from tests.support.reference import assert_matches, select, split_sample
from tests.support.service import PROGRAM, Program, wait_for
from tests.support.shop import shop_units

UNITS = shop_units(1000)
CSV = UNITS.to_csv(index=False).encode()
ANALYZE = [*PROGRAM, "analyze", "-", "--arm", "arm", "--control", "control", "--metric", "revenue"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def test_standard_input():
    done = subprocess.run([*ANALYZE, "--json"], input=CSV, capture_output=True, check=True)
    assert_matches(
        map(json.loads, done.stdout.splitlines()), split_sample(UNITS, "arm", "control", "revenue")
    )


def test_help_and_version_import_nothing_heavy(cli):
    script = f"""
import sys
from cuped_stream.cli.main import build_parser
for command in {list(COMMANDS)}:
    build_parser(command).format_help()
print(*sorted({{"numpy", "pyarrow", "pydantic", "kafka", "rich"}} & sys.modules.keys()))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout == b"\n"
    assert cli("--version").out == f"cuped-stream {__version__}\n"


@pytest.mark.parametrize("options", [[], ["--json"]])
def test_a_closed_pipe_ends_quietly(options):
    with subprocess.Popen([*ANALYZE, *options], **PIPES) as process:
        process.stdout.close()
        process.stdin.write(CSV)
        process.stdin.close()
        assert (process.stderr.read(), process.wait()) == (b"", 128 + signal.SIGPIPE)


def test_a_full_disk_gets_one_line():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(ANALYZE, input=CSV, stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (
        1,
        b"cuped-stream: Cannot write the output: No space left on device.\n",
    )


def test_ctrl_c_leaves_no_file(tmp_path):
    restore = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    with subprocess.Popen(
        [*ANALYZE, "--html", tmp_path / "page.html"], preexec_fn=restore, **PIPES
    ) as process:
        process.stdin.write(CSV * 20)  # more than a pipe holds, so the program is reading by now
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert (process.wait(30), process.stderr.read()) == (
            128 + signal.SIGINT,
            b"cuped-stream: Interrupted.\n",
        )
    assert list(tmp_path.iterdir()) == []


def test_a_terminal_gets_a_progress_bar(tmp_path):
    (tmp_path / "units.csv").write_bytes(CSV)
    ours, theirs = pty.openpty()
    command = [tmp_path / "units.csv" if part == "-" else part for part in ANALYZE]
    subprocess.run(
        command, stdout=subprocess.DEVNULL, stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True
    )
    assert b"100%" in os.read(ours, 1 << 16)


def test_a_taken_port_gets_one_line(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        outcome = cli("demo", "--listen", address)
    assert outcome.status == 1
    assert outcome.err.startswith(f"cuped-stream: Cannot listen on {address}: Address already in use.")


def test_off_a_terminal_the_demo_flushes_plain_tables_and_serves_metrics(tmp_path):
    demo = Program(tmp_path / "demo.log", "demo")
    try:
        wait_for(lambda: demo.log.count("without CUPED") >= 2)
        assert sum(demo.series("cuped_units").values()) >= 7000
    finally:
        assert demo.stop() == 0
    assert "\x1b" not in demo.log


@pytest.mark.parametrize(("options", "seconds"), [([], 45), (["--events"], 20)])
def test_in_the_demo_one_arm_wins_and_one_raises_harm_within_a_minute(cli, monkeypatch, options, seconds):
    # The demo's clock jumps at once to each step that it would wait for.
    clock = SimpleNamespace(monotonic=lambda: 0, time=time.time)
    monkeypatch.setattr(demo_command, "time", clock)
    monkeypatch.setattr(
        demo_command, "stop_on_signals", lambda: nullcontext(SimpleNamespace(wait=lambda _: False))
    )
    records = cli("demo", *options, "--seconds", seconds, "--json", "--listen", "127.0.0.1:0").records
    assert [(alert["kind"], alert["arm"]) for alert in select(records, "alert")] == [("harm", "upsell_popup")]
    assert [comparison["verdict"] for comparison in select(records, "comparison", metric="revenue")] == [
        "better",
        "worse",
    ]
    (health,) = select(records, "health")
    assert [decision["decision"] for decision in health["decisions"].values()] == ["ship", "roll_back"]
    assert health["warnings"] == []
