"""cuped-stream produce: send a file's rows, or simulated ones, to a topic."""

import argparse
import itertools
import math
import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Iterator

from cuped_stream.cli.inputs.config import load_config
from cuped_stream.cli.inputs.files import read_files
from cuped_stream.cli.signals import stop_on_signals
from cuped_stream.cli.terminal import counted, tell
from cuped_stream.config import Config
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
    named_topic = kafka_section([args.topic], None).topics[0] if args.topic else None
    if args.simulate:
        with stop_on_signals() as stop:
            chunks = _simulated(args, plan.is_events, stop)
            _send(args, plan.config, named_topic or plan.config.kafka.topics[0], chunks)
        return
    # Every file's topic is settled first, so that a mistake in the last sends nothing.
    files_by_topic = defaultdict(list)
    for path in args.files:
        files_by_topic[named_topic or _topic_of_file(plan.config, path)].append(path)
    for topic, paths in files_by_topic.items():
        fields = plan.for_source(plan.config._source_by_topic.get(topic)).fields
        its_args = argparse.Namespace(**(vars(args) | {"files": paths}))
        _send(its_args, plan.config, topic, read_files(its_args, fields, read_messages))


def _topic_of_file(config: Config, path: str) -> str:
    """The first topic that is read as the file is."""
    source = config._source_of_file(path)
    for topic, its_source in config._source_by_topic.items():
        if its_source == source:
            return topic
    if source is None:
        raise ConfigError(
            f"{path} matches no source's files, and every topic belongs to a source. "
            "Add it to a source's files, or give --topic."
        )
    raise ConfigError(f"{path} belongs to source {source!r}, which has no topics. Give it one.")


def _send(args: argparse.Namespace, config: Config, topic: str, chunks: Iterator[list[bytes]]) -> None:
    producer, writer = Producer(config.kafka, topic), writer_for(config.registry, topic)
    try:
        producer.send(writer.encode(chunks) if writer else chunks, args.partitions, tell)
    except BaseException:
        if producer.confirmed:
            tell(
                f"At least the first {counted(producer.confirmed, 'row')} arrived, "
                "and would count twice if sent again."
            )
        raise
    if args.files and not producer.confirmed:
        raise InputError(f"The input has no rows, so nothing was sent to topic {topic!r}. Check the files.")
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
