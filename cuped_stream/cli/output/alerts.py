"""Alerts as lines for people."""

from collections.abc import Callable, Iterable, Iterator

from rich.console import RenderableType
from rich.segment import Segment, Segments
from rich.text import Text

from cuped_stream.common.text import printable
from cuped_stream.records import Alert, Record


def alert_lines(
    records: Iterable[Record], postscript: Callable[[Alert], str] = lambda _: ""
) -> Iterator[RenderableType]:
    """The firing ones. One fault may raise the same alert on several metrics, and is shown once."""
    firing = (record for record in records if isinstance(record, Alert) and record.state == "firing")
    for alert in {(alert.experiment, alert.kind, alert.message): alert for alert in firing}.values():
        label, style = ("Muted", "bold") if alert.muted else ("ALERT", "bold red")
        yield Text.assemble((f"{label} {alert.kind}: ", style), printable(alert.message + postscript(alert)))
        if alert.fix:
            yield lines_to_paste(alert.fix)


def lines_to_paste(fix: str) -> Segments:
    """Print them with `crop=False`. They are not folded, since a line break would spoil the TOML."""
    lines = [
        "Set these keys in the config's tables, in place of any of the same name:",
        "",
        *(f"    {printable(line)}" for line in fix.split("\n")),
        "",
    ]
    return Segments([part for line in lines for part in (Segment(line), Segment.line())])
