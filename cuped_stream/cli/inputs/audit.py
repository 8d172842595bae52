"""Telling the user which rows did not count, and why."""

from collections import Counter
from collections.abc import Iterator

from cuped_stream.cli.terminal import counted, tell
from cuped_stream.errors import InputError
from cuped_stream.folding.reasons import REJECTIONS
from cuped_stream.folding.screening import FoldResult
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.messages.connect import base64_advice
from cuped_stream.state.tally import Count, Tally

_FIX = "Correct it, or set the metric's default if it is absent."


class Audit:
    """What was rejected or excluded, and where it first happened."""

    def __init__(self, *, strict: bool) -> None:
        self._strict = strict
        self.rows = 0
        self.rejected: Counter[str] = Counter()
        self._first_rejected: dict[str, str] = {}
        self._first_unusable: dict[str, str] = {}
        self._unusable_values: dict[str, str] = {}

    def observe(self, batch: Batch, result: FoldResult) -> None:
        self.rows += batch.size
        for row, reason, _ in result.rejections:
            self.rejected[reason] += 1
            if reason not in self._first_rejected:
                self._first_rejected[reason] = batch.locate(row)
        for row, column, value in result.exclusions:
            self._first_unusable.setdefault(column, batch.locate(row))
            if value:
                self._unusable_values.setdefault(column, value)
        if self._strict:
            for reason, place in self._first_rejected.items():
                raise InputError(f"{place}: rejected ({reason}): {REJECTIONS[reason]}. --strict stops here.")
            for column, place in self._first_unusable.items():
                seen = _such_as(self._unusable_values.get(column))
                raise InputError(f"{place}: {column!r} is no usable number{seen} --strict stops here.")

    def findings(self, plan: Plan, tally: Tally) -> Iterator[str]:
        for reason, count in self.rejected.most_common():
            place = self._first_rejected[reason]
            yield f"Rejected {counted(count, 'row')} ({reason}), first at {place}: {REJECTIONS[reason]}."
        for experiment in plan.experiments:
            refused = tally.counted(experiment.counts_id, Count.REJECTED)
            for reason in sorted(refused.keys() - self.rejected.keys()):
                yield f"Rejected {counted(refused[reason], 'row')} ({reason}): {REJECTIONS[reason]}."
            for name, accumulator in experiment.metrics.items():
                if count := tally.total(accumulator.id, Count.EXCLUDED):
                    columns = [
                        column for column in accumulator.measure.outcomes if column in self._first_unusable
                    ]
                    first = f", first at {self._first_unusable[columns[0]]}" if columns else ""
                    yield (
                        f"Excluded {counted(count, 'unit')} from metric {name!r} of "
                        f"{experiment.name!r}{first}: "
                        f"its value is no usable number{_such_as(tally.examples.get(accumulator.id))}"
                    )

    def conclude(self, plan: Plan, tally: Tally) -> None:
        """Print the findings. Fail if no row counted, or under --strict if any did not."""
        findings = list(self.findings(plan, tally))
        if not has_units(tally):
            if not findings:
                findings = [why_unused(plan) if self.rows else "The input is empty."]
            cause, *others = findings
            for finding in others:
                tell(finding)
            raise InputError(f"No usable row. {cause}")
        for finding in findings:
            tell(finding)
        if findings and self._strict:
            raise InputError("Some rows did not count, and --strict makes that fatal.")


def has_units(tally: Tally) -> bool:
    return any(table.cells.count.any() for table in tally.tables.values())


def why_unused(plan: Plan) -> str:
    """A sentence that names the settings which could have kept every row out."""
    source = plan.input
    suspects = []
    if plan.is_events:
        suspects.append(
            f"that {source.event!r} holds {' or '.join(map(repr, source.exposures))} for exposures"
        )
    if source.experiment:
        suspects.append(f"that {source.experiment!r} holds the experiments' names")
    if source.where:
        suspects.append("input.where")
    if any(experiment.settings.where for experiment in plan.experiments):
        suspects.append("each experiment's where")
    if any(experiment.settings.needs_time for experiment in plan.experiments):
        suspects.append("start and end")
    return f"Check {', and '.join(suspects) or 'that the input has rows'}."


def _such_as(value: str | None) -> str:
    """The end of a sentence on an unusable value, and the fix."""
    ending = f" (it saw {value!r})." if value else "."
    advice = base64_advice(value) or f" {_FIX}"
    return ending + advice
