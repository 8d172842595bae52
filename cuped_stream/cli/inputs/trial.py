"""Trying a config on some rows, source by source, for `check`."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from cuped_stream.cli.inputs.audit import Audit, has_units, why_unused
from cuped_stream.cli.terminal import counted
from cuped_stream.common.text import label_of, suggestion
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.folding.event_fields import event_names
from cuped_stream.folding.exploding import explode
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.labels import Labels
from cuped_stream.records import Alert, Health
from cuped_stream.results.reporting import report
from cuped_stream.state.coverage import Coverage
from cuped_stream.suspicions import Excerpt, by_experiment, suspicions_of
from cuped_stream.suspicions.rows import Rows

Level = Literal["ok", "note", "PROBLEM", "fix"]
Finding = tuple[Level, str]
"""A `fix` has the lines to paste for the finding before it."""
_NAMES_SHOWN = 8
_OTHER_NAMES_COUNTED_IN_A_BATCH = 1000


class _SourceTrial:
    """What has been seen of one source's rows."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.rows = self.readable = self.passing = self.used = 0
        self.seen: set[str] = set()
        """The fields that the config names, and that have had a value."""

    def add(self, batch: Batch, exploded: Batch, used: int) -> None:
        fields = self.plan.input
        is_readable = np.ones(batch.size, bool)
        is_readable[list(batch.unreadable)] = False
        is_passing = batch.matches(fields.where, is_readable)
        self.rows += batch.size
        self.readable += int(is_readable.sum())
        self.passing += int(is_passing.sum())
        self.used += used + (int(batch.matches(fields.link, is_passing).sum()) if fields.link else 0)
        self.seen |= {path for path in self.paths - self.seen if exploded[path].labels.names}

    @property
    def paths(self) -> set[str]:
        return set(self.plan.named_fields.paths)

    @property
    def needed(self) -> set[str]:
        """The fields that it must have itself. Any other may be another source's."""
        source = self.plan.source
        named = [source.arm, source.experiment, source.unit, source.event_id] if source else []
        # Beside an alias, the unit may be absent on purpose.
        optional = {source.unit} if source and source.alias else set()
        return self.paths & (self.plan.named_fields.required | (set(named) - optional))

    def about_use(self, title: str) -> Iterator[Finding]:
        source = self.plan.source
        if self.used:
            yield "ok", f"{title} has {counted(self.rows, 'row')}, of which {self.used:,} are used."
        elif self.readable and not self.passing and source and source.where is None:
            yield "PROBLEM", f"{title} inherits input.where, which drops all its rows. Give it where = {{}}."
        elif self.readable and not self.passing:
            yield "PROBLEM", f"{title} has no row that passes its where. Check that filter."
        elif self.readable:
            yield "PROBLEM", f"{title} has no usable row. Check its events' names, its unit and its time."
        else:
            yield "PROBLEM", f"{title} has no row that can be read. Check its format."


class Trial:
    """Folds some rows under a config, and says what is wrong with either."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._aggregator = Aggregator(plan)
        self._audit = Audit(strict=False)
        self._sources: dict[str | None, _SourceTrial] = {}
        self._names: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """By the field that holds them."""
        self._events, self._experiments = Counter[str](), Counter[str]()
        self._wanted = {label_of(name) for name in (*plan.events, *plan.config.experiments)}

    def add(self, batch: Batch) -> None:
        plan, result = self._plan.for_source(batch.source), self._aggregator.fold(batch)
        self._audit.observe(batch, result)
        exploded = explode(plan, batch)
        self._sources.setdefault(batch.source, _SourceTrial(plan)).add(batch, exploded, result.used)
        self._events += self._counted(event_names(plan, batch))
        for path in filter(None, dict.fromkeys([plan.input.event, plan.input.experiment, plan.input.arm])):
            counts = self._counted(exploded[path].labels)
            self._names[path].update(counts)
            if path == plan.input.experiment:
                self._experiments.update(counts)

    def _counted(self, labels: Labels) -> Counter[str]:
        """The names that the config has, and the commonest of the others, which may be without number."""
        codes, names = labels
        # A row with no name has the code -1.
        sizes = np.bincount(codes[codes >= 0], minlength=len(names))
        commonest = np.argsort(-sizes, kind="stable")[:_OTHER_NAMES_COUNTED_IN_A_BATCH].tolist()
        wanted = [code for code, name in enumerate(names) if name in self._wanted]
        return Counter(
            {names[code]: int(sizes[code]) for code in (*commonest, *wanted) if names[code] and sizes[code]}
        )

    def has_read(self, source: str | None) -> bool:
        return source in self._sources

    def findings(self, excerpts: Sequence[Excerpt]) -> Iterator[Finding]:
        """The excerpts have all of the input's fields, among which a misspelled one is looked for."""
        if not self._audit.rows:
            yield "PROBLEM", "There are no rows to try the config on. Send some, and check again."
            return
        yield "ok", f"Read {counted(self._audit.rows, 'row')}."
        for name, source in self._sources.items() if self._plan.config.sources else ():
            yield from source.about_use(_title(name))
        yield from self._about_missing_fields(excerpts)
        yield from self._about_field_values()
        yield from self._about_missing_events()
        tally = self._aggregator.tally()
        yield from (("note", text) for text in self._audit.findings(self._plan, tally))
        coverage = Coverage(suspicions=by_experiment(self._plan, suspicions_of(self._plan, excerpts)))
        alerts = {}
        for record in report(self._plan, tally, None, coverage).values():
            if isinstance(record, Health):
                yield from self._about_experiment(record)
            elif isinstance(record, Alert) and record.kind == "suspect_input":
                alerts[record.message, record.muted] = record
            elif isinstance(record, Alert) and record.kind != "harm":
                yield "note", f"These rows alone would raise {record.kind}: {record.message}"
        for alert in alerts.values():
            yield (
                ("note", f"Muted {alert.kind}: {alert.message}")
                if alert.muted
                else ("PROBLEM", f"{alert.kind}: {alert.message}")
            )
            if alert.fix and not alert.muted:
                yield "fix", alert.fix
        if not has_units(tally):
            yield "PROBLEM", f"No row would count in any metric. {why_unused(self._plan)}"

    def _about_missing_fields(self, excerpts: Sequence[Excerpt]) -> Iterator[Finding]:
        sources = self._sources
        nowhere = {path for source in sources.values() for path in source.paths}
        nowhere -= {path for source in sources.values() for path in source.seen}
        for name, source in sources.items() if self._plan.config.sources else ():
            for path in sorted(source.needed - source.seen):
                advice = self._advice(path, [excerpt for excerpt in excerpts if excerpt.source == name])
                yield "PROBLEM", f"{_title(name)}: field {path!r} never has a value.{advice}"
                nowhere.discard(path)
        # A field such as deleted_at has no value until a record is deleted.
        marks = {
            path
            for source in self._plan.config.sources.values()
            if source.changes
            for path in source.changes.deleted
        }
        for path in sorted(nowhere):
            level: Level = "note" if path in marks else "PROBLEM"
            yield level, f"Field {path!r} never has a value.{self._advice(path, excerpts)}"

    def _advice(self, path: str, excerpts: Sequence[Excerpt]) -> str:
        others = {other for excerpt in excerpts for other in Rows(self._plan, excerpt).paths} - {path}
        if nested := [other for other in others if other.endswith(f".{path}")]:
            return f" Did you mean {min(nested)!r}?"
        return suggestion(path, sorted(others)) or " Check its name."

    def _about_field_values(self) -> Iterator[Finding]:
        for path, counts in self._names.items():
            if counts:
                shown = ", ".join(f"{name!r} ({size:,})" for name, size in counts.most_common(_NAMES_SHOWN))
                more = ", and more" if len(counts) > _NAMES_SHOWN else ""
                yield "ok", f"Field {path!r} holds {shown}{more}."

    def _about_missing_events(self) -> Iterator[Finding]:
        for event in self._plan.events:
            if label_of(event) not in self._events:
                advice = suggestion(event, self._events) or " Check its name."
                yield "PROBLEM", f"Event {event!r} never appears.{advice}"

    def _about_experiment(self, health: Health) -> Iterator[Finding]:
        name = health.experiment
        control_units, *_ = health.units.values()
        if not any(health.units.values()):
            advice = suggestion(name, self._experiments.keys() - {name})
            yield "note", f"Experiment {name!r} has no units here.{advice}"
            return
        arms = ", ".join(f"{arm!r} {units:,}" for arm, units in health.units.items())
        yield ("ok" if control_units else "PROBLEM"), f"Experiment {name!r} has units: {arms}."
        yield from (("note", warning) for warning in health.warnings)


def _title(source: str | None) -> str:
    return "The input that matches no source" if source is None else f"Source {source!r}"
