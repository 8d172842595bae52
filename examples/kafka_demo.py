"""make demo-kafka: a broker, the service and a simulated producer, until Ctrl-C."""

import argparse
import json
import os
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack
from importlib.resources import files

import msgspec

from cuped_stream.cli.output.tables import view
from cuped_stream.cli.signals import stop_on_signals
from cuped_stream.cli.terminal import console
from cuped_stream.records import Health, Record
from tests.support.broker import NoBroker, any_broker
from tests.support.processes import start_tethered, stop_tethered
from tests.support.service import PROGRAM, http_get


def main() -> int:
    parser = argparse.ArgumentParser(prog="make demo-kafka ARGS=", description=__doc__)
    parser.add_argument("--events", action="store_true", help="send raw events")
    parser.add_argument("--seconds", type=float, default=float("inf"))
    parser.add_argument("--listen", default="127.0.0.1:9464")
    args = parser.parse_args()
    file_name = "events.toml" if args.events else "observations.toml"
    config = ["--config", files("cuped_stream.simulation") / file_name]
    with ExitStack() as stack:
        stop = stack.enter_context(stop_on_signals())
        print("Starting a Kafka broker. The first time, that downloads it.", flush=True)
        address = stack.enter_context(any_broker())
        name = f"demo-{uuid.uuid4().hex[:8]}"
        settings = {"BOOTSTRAP_SERVERS": address, "NAME": name, "TOPICS": json.dumps([f"{name}.input"])}
        os.environ.update({f"CUPED_KAFKA__{key}": value for key, value in settings.items()})
        producing = [*PROGRAM, "produce", "--simulate", "--rate", "2000", *config]
        subprocess.run([*producing, "--partitions", "4", "--seconds", "0.1"], check=True)
        running = [*PROGRAM, "run", *config, "--listen", args.listen]
        processes = [start_tethered(running), start_tethered(producing)]
        for process in processes:
            stack.callback(stop_tethered, process)
        deadline = time.monotonic() + args.seconds
        while time.monotonic() < deadline and not stop.wait(4):
            if any(process.poll() is not None for process in processes):
                return 1
            _show(f"http://{args.listen}")
    print("The producer, the service and the broker have stopped.")
    return 0


def _show(url: str) -> None:
    status, body = http_get(f"{url}/api/results")
    if status != 200:
        return
    records = msgspec.json.decode(body, type=list[Record])
    if any(isinstance(record, Health) for record in records):
        output = console()
        output.print(f"\nLive page: {url}/  Ctrl-C stops everything.\n")
        output.print(view(records, output.width, segments=False))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except NoBroker as reason:
        sys.exit(f"There is no Kafka broker to use: {reason}")
