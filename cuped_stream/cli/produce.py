"""cuped-stream produce"""

import argparse
import itertools
import math
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack

from cuped_stream.cli.inputs import add_files
from cuped_stream.cli.options import add_config, load_config, positive_number, whole_number
from cuped_stream.cli.signals import stop_on_signals
from cuped_stream.errors import ConfigError, InputError

_STEP_SECONDS = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_files(parser, required=False)
    add_config(parser)
    parser.add_argument("--topic", metavar="NAME", help="default: the first of kafka.topics")
    parser.add_argument(
        "--partitions", type=whole_number(1, 10_000), metavar="N", help="create the topic if it is absent"
    )
    group = parser.add_argument_group("simulating")
    group.add_argument("--simulate", action="store_true", help="send the demo's rows or events, not a file's")
    group.add_argument(
        "--rate", type=whole_number(1, 10**6), default=1000, metavar="N", help="users a second; default: 1000"
    )
    group.add_argument("--seconds", type=positive_number, metavar="N", help="default: until Ctrl-C")
    group.add_argument("--seed", type=whole_number(0), metavar="N", help="default: another each time")


def main(args: argparse.Namespace) -> None:
    from cuped_stream.cli.folding import read_files
    from cuped_stream.cli.terminal import counted, tell
    from cuped_stream.config.root import kafka_section
    from cuped_stream.plan import Plan
    from cuped_stream.reading.files import read_messages
    from cuped_stream.service.producing import Producer

    if bool(args.files) == args.simulate:
        raise ConfigError("Give either files or --simulate.")
    plan = Plan(load_config(args))
    topic = kafka_section(args.topic, None).topics[0] if args.topic else plan.config.kafka.topics[0]
    producer = Producer(plan.config.kafka, topic)
    with ExitStack() as stack:
        if args.simulate:
            chunks = _simulated(args, plan.is_events, stack.enter_context(stop_on_signals()))
        else:
            chunks = read_files(args, plan.fields, read_messages)
        try:
            producer.send(chunks, args.partitions, tell)
        except BaseException:
            if producer.confirmed:
                tell(
                    f"At least the first {counted(producer.confirmed, 'row')} arrived, "
                    "and would count twice if sent again."
                )
            raise
    if args.files and not producer.confirmed:
        raise InputError("The input has no rows, so nothing was sent. Check the files.")
    tell(f"Sent {counted(producer.confirmed, 'message')} to topic {topic!r}.")


def _simulated(args: argparse.Namespace, events: bool, stop: threading.Event) -> Iterator[list[bytes]]:
    from cuped_stream.simulation import Shop

    shop = Shop(events=events, seed=secrets.randbits(32) if args.seed is None else args.seed)
    started, sent = time.monotonic(), 0
    for step in itertools.count(1):
        elapsed = min(step * _STEP_SECONDS, args.seconds or math.inf)
        due = math.ceil(elapsed * args.rate)
        yield shop.messages(due - sent)
        sent = due
        if elapsed == args.seconds or stop.wait(started + elapsed - time.monotonic()):
            return
