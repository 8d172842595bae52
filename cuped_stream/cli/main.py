"""The entry point: finds the command, and turns whatever ends it into one line and an exit status."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from cuped_stream import __version__
from cuped_stream.cli.arguments import commands as command_arguments
from cuped_stream.cli.process import prepare_process
from cuped_stream.common.text import printable
from cuped_stream.errors import CupedError

COMMANDS = {
    "demo": "watch a simulated experiment, with no broker",
    "init": "write a config from a sample of a file or a topic",
    "check": "try a config against the broker and real messages",
    "analyze": "give the results from files",
    "run": "run the Kafka service",
    "gate": "wait for the decision on an arm, and exit with its status",
    "produce": "send a file's rows, or simulated ones, to a topic",
    "status": "show each shard's offset and lag, and the size of the state",
    "reset": "start one experiment's state afresh",
    "forget": "keep some units out of the ledgers and all live results",
    "calibrate": "test the false-alarm rate on your own data",
    "snapshot": "fold files into one shard",
    "merge": "give the results from snapshots, or hand them to the service",
    "sql": "print a query that folds a warehouse table",
}


def build_parser(command: str | None) -> argparse.ArgumentParser:
    """A parser that lists every command, but has the arguments of the named one alone."""
    parser = argparse.ArgumentParser(
        prog="cuped-stream",
        description="Live CUPED estimates and trustworthy alarms for A/B tests, from Kafka or files.",
        epilog="Exit status: 0 done, 1 failed, 2 wrong call or configuration.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cuped-stream {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        subparser = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        if name == command:
            getattr(command_arguments, name)(subparser)
            subparser.set_defaults(command=name)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        command = arguments[0] if arguments else None
        args = build_parser(command).parse_args(arguments)
        status: int | None = import_module(f"cuped_stream.cli.commands.{args.command}").main(args)
        sys.stdout.flush()
    except CupedError as error:
        return _fail(str(error), error.exit_status)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 128 + signal.SIGINT)
    except MemoryError:
        return _fail("Out of memory. Give it more, or split the input and merge the snapshots.", 1)
    except BrokenPipeError:
        _discard_output()
        return 128 + signal.SIGPIPE
    except OSError as error:
        _discard_output()
        return _fail(f"{error.filename or 'Cannot write the output'}: {error.strerror or error}.", 1)
    return status or 0


def run_as_program() -> int:
    prepare_process()
    return main()


def _fail(message: str, status: int) -> int:
    print(f"cuped-stream: {printable(message)}", file=sys.stderr)
    return status


def _discard_output() -> None:
    """Python flushes once more at exit, and would print a traceback if that failed."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
