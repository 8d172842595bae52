"""Each command's own arguments. Nothing heavy is imported here, so that `--help` answers at once."""

import argparse

from cuped_stream.cli.arguments.files import add_files, add_strict
from cuped_stream.cli.arguments.shared import (
    add_config,
    add_config_or_fields,
    add_json,
    add_listen,
    positive_number,
    whole_number,
)


def demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=positive_number, metavar="N", help="end after this long")
    parser.add_argument("--events", action="store_true", help="simulate raw events, not a row for each user")
    parser.add_argument("--seed", type=whole_number(0), default=1, metavar="N", help="default: 1")
    add_listen(parser)
    add_json(parser)


def init(parser: argparse.ArgumentParser) -> None:
    add_files(parser, required=False)
    parser.add_argument("--topic", metavar="NAME", action="append", help="sample this topic; may repeat")
    parser.add_argument("--bootstrap-servers", metavar="HOST:PORT", help="default: 127.0.0.1:9092")
    parser.add_argument("--registry", metavar="URL", help="the topics' schema registry")
    parser.add_argument("--schema-file", metavar="FILE", help="the schema of messages that name none")
    parser.add_argument("--arm", metavar="FIELD", help="the field with the arm, if the guess is wrong")
    parser.add_argument("--control", metavar="NAME", help="the control arm, if the guess is wrong")
    parser.add_argument("-o", "--output", metavar="FILE", help="default: standard output")
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")


def check(parser: argparse.ArgumentParser) -> None:
    add_files(parser, required=False)
    add_config(parser)
    parser.add_argument(
        "--sample", type=whole_number(1, 10**6), default=20_000, metavar="N", help="messages; default: 20000"
    )
    parser.epilog = "With no file it tries the broker and its topics. It writes nothing there."


def analyze(parser: argparse.ArgumentParser) -> None:
    add_files(parser)
    add_config_or_fields(parser)
    add_json(parser)
    add_strict(parser)
    parser.add_argument("--compare", action="store_true", help="show every estimator side by side")
    parser.add_argument(
        "--one-look", action="store_true", help="judge a finished experiment by a fixed-horizon test"
    )
    parser.add_argument("--html", metavar="FILE", help="also write the page, as one file")


def run(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_listen(parser)
    parser.add_argument(
        "--until-caught-up",
        action="store_true",
        help="exit once the published results cover all that the input held at the start",
    )


def gate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", metavar="EXPERIMENT")
    parser.add_argument("arm", metavar="ARM")
    parser.add_argument("--url", default="http://127.0.0.1:9464", help="of the page; default: %(default)s")
    parser.add_argument(
        "--seconds", type=whole_number(0, 10**9), metavar="N", help="wait this long at most; 0 asks once"
    )
    parser.add_argument("--cafile", metavar="FILE", help="trust this certificate authority")
    parser.add_argument("--json", action="store_true", help="print the answer as JSON")
    parser.epilog = (
        "Exit status: 0 ship, 3 roll back, 4 investigate, 5 no difference, 6 inconclusive, 7 keep running, "
        "1 nothing is known. A login is read from CUPED_HTTP__USERNAME and CUPED_HTTP__PASSWORD."
    )


def produce(parser: argparse.ArgumentParser) -> None:
    add_files(parser, required=False)
    add_config(parser)
    parser.add_argument(
        "--topic",
        metavar="NAME",
        help="default: that of the file's source, or else the first of kafka.topics",
    )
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


def status(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_json(parser)
    parser.add_argument("--sizes", action="store_true", help="show only the size of each kind of state")


def forget(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "lists", nargs="+", metavar="FILE", help="a unit's id on each line; - is standard input"
    )
    add_config(parser)
    parser.epilog = "It cannot be undone."


def reset(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "experiment", metavar="EXPERIMENT", help="rows that the topics no longer hold are lost"
    )
    add_config(parser)


def calibrate(parser: argparse.ArgumentParser) -> None:
    add_files(parser)
    add_config_or_fields(parser)
    add_json(parser)
    add_strict(parser)
    parser.add_argument("--runs", type=whole_number(1, 10**6), default=400, metavar="N", help="default: 400")
    parser.add_argument("--seed", type=whole_number(0), default=0, metavar="N", help="default: 0")
    parser.add_argument(
        "--max-units",
        type=whole_number(100),
        default=250_000,
        metavar="N",
        help="sample an experiment down to this; default: 250000",
    )


def snapshot(parser: argparse.ArgumentParser) -> None:
    add_files(parser, required=False)
    add_config(parser)
    parser.add_argument("--shard", required=True, metavar="NAME", help="shards must hold different units")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the snapshot to write")
    parser.add_argument(
        "--revision", type=whole_number(0), metavar="N", help="the higher wins a merge; default: the time"
    )
    parser.add_argument(
        "--from-sql", metavar="RESULT", help="the saved result of the query that `sql` printed"
    )
    add_strict(parser)


def merge(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("snapshots", nargs="*", metavar="SNAPSHOT", help="a shard that repeats counts once")
    add_config(parser)
    add_json(parser)
    parser.add_argument("-o", "--output", metavar="OUT", help="write the merged snapshot")
    parser.add_argument("--publish", action="store_true", help="hand the shards to the service")
    parser.add_argument(
        "--withdraw", action="append", default=[], metavar="NAME", help="take a published shard back"
    )


def sql(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--table", required=True, metavar="NAME", help="such as analytics.units")
    parser.add_argument(
        "--dialect", required=True, type=str.lower, choices=["duckdb", "postgresql", "postgres"]
    )
