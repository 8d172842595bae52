"""cuped-stream check: try a config against the broker and real messages."""

import argparse
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Literal

import numpy as np
from rich.text import Text

from cuped_stream.cli.inputs.audit import Audit, has_units, why_unused
from cuped_stream.cli.inputs.config import discovered_in_files, load_config
from cuped_stream.cli.inputs.files import read_files
from cuped_stream.cli.terminal import console, counted
from cuped_stream.common.text import label_of, printable, suggestion
from cuped_stream.drafting import Sample
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.folding.discovery import fields_for_discovery, with_discovered
from cuped_stream.folding.exploding import explode
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.files import read_batches, read_messages
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.wire_format import WireSettings
from cuped_stream.records import Alert, Health
from cuped_stream.results.reporting import report
from cuped_stream.service.kafka.access import examine_access
from cuped_stream.service.kafka.sampling import SampledRange, sample_topics

Level = Literal["ok", "note", "PROBLEM"]
Finding = tuple[Level, str]
_STYLES = {"ok": "green", "note": "yellow", "PROBLEM": "bold red"}
_NAMES_SHOWN = 8
_NAMES_COUNTED_IN_A_BATCH = 1000


def main(args: argparse.Namespace) -> int:
    plan = Plan(load_config(args))
    findings = _on_files(args, plan) if args.files else _on_topics(args, plan)
    output = console()
    problems = 0
    for level, text in findings:
        output.print(Text.assemble((f"{level:<9}", _STYLES[level]), printable(text)), soft_wrap=True)
        if level == "PROBLEM":
            problems += 1
    output.print(f"\nFound {counted(problems, 'problem')}." if problems else "\nThe config is ready to use.")
    return 1 if problems else 0


def _on_topics(args: argparse.Namespace, plan: Plan) -> Iterator[Finding]:
    yield from examine_access(plan.config)
    ranges = sample_topics(plan.config.kafka, args.sample)
    settings = WireSettings.of(plan.config)
    if plan.config.discover:
        scout = MessageDecoder(settings, fields_for_discovery(plan.config))
        batches = (scout.decode(sampled.values) for sampled in ranges)
        notes: list[str] = []
        plan = Plan(with_discovered(plan.config, batches, notes.append))
        yield from (("note", text) for text in notes)
    trial = _Trial(plan)
    decoder, sampler = MessageDecoder(settings, plan.fields), MessageDecoder(settings, Fields())
    for sampled in ranges:
        trial.add(replace(decoder.decode(sampled.values), locate=partial(_locate, sampled)))
    messages: Iterable[bytes] = ()
    if trial.unseen:
        messages = chain.from_iterable(sampler.as_json(sampled.values) for sampled in ranges)
    yield from trial.findings(Sample.of(messages))


def _on_files(args: argparse.Namespace, plan: Plan) -> Iterator[Finding]:
    plan = Plan(discovered_in_files(args, plan.config))
    trial = _Trial(plan)
    for batch in read_files(args, replace(plan.fields, required=frozenset()), read_batches):
        trial.add(batch)
    messages: Iterable[bytes] = ()
    # Standard input cannot be read again for the names that it has.
    if trial.unseen and "-" not in args.files:
        messages = chain.from_iterable(read_files(args, Fields(), read_messages))
    yield from trial.findings(Sample.of(islice(messages, args.sample)))


def _locate(sampled: SampledRange, row: int) -> str:
    topic, partition = sampled.topic_partition
    return f"topic {topic!r}, partition {partition}, offset {sampled.offsets[row]}"


class _Trial:
    """Folds some rows under a config, and says what is wrong with either."""

    def __init__(self, plan: Plan) -> None:
        self.unseen = set(plan.named_fields.paths)
        """The fields that the config names, and that have had no value yet."""
        self._plan = plan
        self._aggregator = Aggregator(plan)
        self._audit = Audit(strict=False)
        source = plan.input
        self._names = {path: Counter[str]() for path in (source.event, source.experiment, source.arm) if path}

    def add(self, batch: Batch) -> None:
        self._audit.observe(batch, self._aggregator.fold(batch))
        batch = explode(self._plan, batch)
        self.unseen = {path for path in self.unseen if not batch[path].labels.names}
        for path, counts in self._names.items():
            codes, names = batch[path].labels
            # A row with no name has the code -1.
            sizes = np.bincount(codes[codes >= 0], minlength=len(names)).tolist()
            for name, size in zip(names[:_NAMES_COUNTED_IN_A_BATCH], sizes, strict=False):
                if name and size:
                    counts[name] += size

    def findings(self, sample: Sample) -> Iterator[Finding]:
        """The sample has all of the input's fields, among which a misspelled one is looked for."""
        if not self._audit.rows:
            yield "PROBLEM", "There are no rows to try the config on. Send some, and check again."
            return
        yield "ok", f"Read {counted(self._audit.rows, 'row')}."
        for path in sorted(self.unseen):
            others = sample.fields.keys() - {path}
            if nested := [other for other in others if other.endswith(f".{path}")]:
                advice = f" Did you mean {min(nested)!r}?"
            else:
                advice = suggestion(path, others) or " Check its name."
            yield "PROBLEM", f"Field {path!r} never has a value.{advice}"
        yield from self._about_field_values()
        yield from self._about_missing_events()
        tally = self._aggregator.tally()
        yield from (("note", text) for text in self._audit.findings(self._plan, tally))
        for record in report(self._plan, tally).values():
            if isinstance(record, Health):
                yield from self._about_experiment(record)
            elif isinstance(record, Alert) and record.kind != "harm":
                yield "note", f"These rows alone would raise {record.kind}: {record.message}"
        if not has_units(tally):
            yield "PROBLEM", f"No row would count in any metric. {why_unused(self._plan)}"

    def _about_field_values(self) -> Iterator[Finding]:
        for path, counts in self._names.items():
            if counts:
                shown = ", ".join(f"{name!r} ({size:,})" for name, size in counts.most_common(_NAMES_SHOWN))
                more = ", and more" if len(counts) > _NAMES_SHOWN else ""
                yield "ok", f"Field {path!r} holds {shown}{more}."

    def _about_missing_events(self) -> Iterator[Finding]:
        if self._plan.input.event is None:
            return
        seen = self._names[self._plan.input.event]
        for event in self._plan.events:
            if label_of(event) not in seen:
                advice = suggestion(event, seen) or " Check its name."
                yield "PROBLEM", f"Event {event!r} never appears.{advice}"

    def _about_experiment(self, health: Health) -> Iterator[Finding]:
        name = health.experiment
        control_units, *_ = health.units.values()
        if not any(health.units.values()):
            seen = self._names.get(str(self._plan.input.experiment), Counter())
            yield "note", f"Experiment {name!r} has no units here.{suggestion(name, seen.keys() - {name})}"
            return
        arms = ", ".join(f"{arm!r} {units:,}" for arm, units in health.units.items())
        yield ("ok" if control_units else "PROBLEM"), f"Experiment {name!r} has units: {arms}."
        yield from (("note", warning) for warning in health.warnings)
