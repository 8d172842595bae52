"""Where text goes: results to standard output, and all else to standard error."""

import sys
from collections.abc import Iterable
from typing import IO

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from cuped_stream.common.text import printable

# Off a terminal, a line is never folded.
_UNBOUNDED_WIDTH = 2000


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError


def console(stream: IO[str] | None = None) -> Console:
    """A console that reads no markup, so that users' text stays text."""
    stream = stream or sys.stdout
    width = None if stream.isatty() else _UNBOUNDED_WIDTH
    return _Console(file=stream, width=width, markup=False, emoji=False, highlight=False)


def tell(message: str) -> None:
    print(f"cuped-stream: {printable(message)}", file=sys.stderr, flush=True)


def print_json(lines: Iterable[bytes]) -> None:
    """Print the lines as UTF-8, whatever the locale."""
    for line in lines:
        sys.stdout.buffer.write(line + b"\n")
    sys.stdout.buffer.flush()


def progress_bar() -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=console(sys.stderr),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
