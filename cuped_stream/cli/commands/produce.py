"""cuped-stream produce: send a file's rows, or simulated ones, to a topic."""

import argparse
import itertools
import math
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack

from cuped_stream.cli.inputs.config import load_config
from cuped_stream.cli.inputs.files import read_files
from cuped_stream.cli.signals import stop_on_signals
from cuped_stream.cli.terminal import counted, tell
from cuped_stream.config.root import kafka_section
from cuped_stream.errors import ConfigError, InputError
from cuped_stream.plan import Plan
from cuped_stream.reading.files import read_messages
from cuped_stream.reading.messages.schemas.writing import writer_for
from cuped_stream.service.kafka.producing import Producer
from cuped_stream.simulation import Shop

_STEP_SECONDS = 0.25


def main(args: argparse.Namespace) -> None:
    if bool(args.files) == args.simulate:
        raise ConfigError("Give either files or --simulate.")
    plan = Plan(load_config(args))
    topic = kafka_section(args.topic, None).topics[0] if args.topic else plan.config.kafka.topics[0]
    producer = Producer(plan.config.kafka, topic)
    writer = writer_for(plan.config.registry, topic)
    with ExitStack() as stack:
        if args.simulate:
            chunks = _simulated(args, plan.is_events, stack.enter_context(stop_on_signals()))
        else:
            chunks = read_files(args, plan.fields, read_messages)
        chunks = writer.encode(chunks) if writer else chunks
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
    encoding = f", as {writer.title}" if writer else ""
    tell(f"Sent {counted(producer.confirmed, 'message')} to topic {topic!r}{encoding}.")


def _simulated(args: argparse.Namespace, events: bool, stop: threading.Event) -> Iterator[list[bytes]]:
    """The messages of `--rate` customers a second, until the time is over or a signal comes."""
    shop = Shop(events=events, seed=secrets.randbits(32) if args.seed is None else args.seed)
    started = time.monotonic()
    sent = 0
    for step in itertools.count(1):
        elapsed = min(step * _STEP_SECONDS, args.seconds or math.inf)
        due = math.ceil(elapsed * args.rate)
        yield shop.messages(due - sent)
        sent = due
        if elapsed == args.seconds or stop.wait(started + elapsed - time.monotonic()):
            return
