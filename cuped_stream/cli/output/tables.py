"""Records as tables for people."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from cuped_stream.cli.output.alerts import alert_lines
from cuped_stream.cli.output.comparisons import lift_text, notes_on, table_of
from cuped_stream.cli.terminal import console, print_json, tell
from cuped_stream.common.text import printable
from cuped_stream.records import Alert, Comparison, Health, Record, encode_record

_STYLES = {"ship": "bold green", "roll_back": "bold red", "investigate": "bold yellow"}


def show(records: Sequence[Record], *, as_json: bool) -> None:
    if as_json:
        print_json(map(encode_record, records))
        for health in (record for record in records if isinstance(record, Health)):
            for warning in health.warnings:
                tell(f"Warning for {health.experiment!r}: {warning}")
    else:
        output = console()
        output.print(view(records, output.width), crop=False)


def view(records: Iterable[Record], width: int, *, segments: bool = True) -> RenderableType:
    by_experiment: defaultdict[str, list[Record]] = defaultdict(list)
    for record in records:
        if segments or not (isinstance(record, Comparison) and record.segment):
            by_experiment[record.experiment].append(record)
    parts: list[RenderableType] = []
    comparisons: list[Comparison] = []
    for of_experiment in by_experiment.values():
        parts += _experiment(of_experiment, width)
        comparisons += [record for record in of_experiment if isinstance(record, Comparison)]
    return Group(*parts, Text("\n".join(notes_on(comparisons)), "dim"))


def _experiment(records: list[Record], width: int) -> Iterator[RenderableType]:
    health = next(record for record in records if isinstance(record, Health))
    units = ", ".join(f"{arm} {count:,}" for arm, count in health.units.items())
    yield Text.assemble((printable(health.experiment), "bold"), printable(f"   units: {units}"))
    if health.decisions:
        yield from (Text(), _decisions(health))
    comparisons = [record for record in records if isinstance(record, Comparison)]
    for in_segments in (False, True):
        if family := [record for record in comparisons if bool(record.segment) == in_segments]:
            yield from (Text(), table_of(family, in_segments, width))
    yield Text()
    if remarks := list(_remarks(records, health)):
        yield from (*remarks, Text())


def _decisions(health: Health) -> Table:
    table = Table.grid(padding=(0, 2))
    for _ in range(3):
        table.add_column(overflow="fold")
    for arm, decision in health.decisions.items():
        title = Text(decision.decision.replace("_", " ").upper(), _STYLES.get(decision.decision, "bold"))
        table.add_row(printable(arm), title, "\n".join(map(printable, decision.reasons)))
    return table


def _figure_now(alert: Alert, records: list[Record]) -> str:
    """A sentence with the present lift for an alert of harm, whose message stays as it was raised."""
    if alert.kind != "harm":
        return ""
    overall = (record for record in records if isinstance(record, Comparison) and record.segment is None)
    for comparison in overall:
        if comparison.metric == alert.metric and comparison.arm == alert.arm and comparison.lift:
            return f" Now, after {comparison.units:,} units, the lift is {lift_text(comparison.lift)}."
    return ""


def _remarks(records: list[Record], health: Health) -> Iterator[RenderableType]:
    yield from alert_lines(records, lambda alert: _figure_now(alert, records))
    for warning in health.warnings:
        yield Text.assemble(("Warning: ", "bold yellow"), printable(warning))
    left_out = [f"{count:,} rejected ({reason})" for reason, count in health.rejected.items()]
    left_out += [f"{count:,} with no usable {metric}" for metric, count in health.excluded.items()]
    if health.multiple_exposures:
        left_out.append(f"{health.multiple_exposures:,} seen in several arms")
    if health.unlinked_events:
        left_out.append(f"{health.unlinked_events:,} events whose alias is linked with no unit")
    if left_out:
        yield Text(printable(f"Left out: {'; '.join(left_out)}."))
