"""Which experiments there are: those of the config and the discovered ones, each live or final."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Hashes
from cuped_stream.common.clock import moment_of
from cuped_stream.common.text import label_of
from cuped_stream.config import Config
from cuped_stream.config.experiment import Experiment
from cuped_stream.ledger.fact_store import distinct
from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.plan.fingerprints import fingerprint
from cuped_stream.service import gaps
from cuped_stream.service.coordination.changelog import Name
from cuped_stream.service.coordination.lifecycle_records import Discovered, Final, FinalSummary, Forgotten
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.state.tally import Tally

# A name in the data never starts with a space.
WATCHER_PREFIX = " all input "
_NEVER = datetime(9999, 12, 31, tzinfo=UTC)


class Roster:
    """What the config and the shards topic together say is to be folded and shown.

    Every worker reads that topic, so all come to the same roster. Where experiments can come and go, the
    shards also fold a watcher: an experiment that no row belongs to and no record shows. It keeps the events
    of every metric flowing between experiments, and has the offset up to which the input was watched for new
    names and late rows.
    """

    def __init__(self, configured: Plan, store: SharedState) -> None:
        config = configured.config
        self.configured, self.generations, self._version = configured, store.generations, store.roster_version
        final_names = dict(self._final_names(store))
        self.ever_final = {name for name, _ in final_names}
        """Under any definition, and whether or not the config still has them."""
        self.discovered = self._discovered(config, store, final_names.values())
        self.plan = _with(configured, dict(self._settings_of_discovered(config)))
        live, final, self.finals = [], [], dict[str, Final]()
        for experiment in self.plan.experiments:
            if name := final_names.get((experiment.name, experiment.counts_id)):
                self.finals[experiment.name] = found = _read_final(store, name, experiment)
                final.append(_narrowed(experiment, found.summary.accumulators))
            elif not (experiment.name in self.discovered and experiment.name in self.ever_final):
                live.append(experiment)
        self.live, self.final = self.plan.only(live), self.plan.only(final)
        self.final_accumulators = {
            own for found in self.finals.values() for own in found.summary.accumulators
        }
        watching = _watching(configured)
        can_end = bool(config.kafka.keep and config.input.time)
        self.watcher = watching.experiments[0] if can_end or config.discover or final else None
        self.folded = self.live
        if self.watcher:
            self.folded = watching.only([*live, self.watcher])
        lists = {name: store.control_record(name, Forgotten) for name in sorted(store.names_of("forgotten"))}
        self.forgotten: Hashes = distinct([_units_of(own) for own in lists.values() if own])
        self.lacks_forgotten = None in lists.values()
        self.id = fingerprint(repr((config.kafka.keep, config.discover)), sorted(self.finals), list(lists))

    def is_current(self, configured: Plan, store: SharedState) -> bool:
        is_read_alike = (store.roster_version, store.generations) == (self._version, self.generations)
        return configured is self.configured and is_read_alike

    def late_key(self, experiment: str) -> str:
        """Under which the watcher counts a final experiment's late rows. After a reset it starts anew."""
        return f"{self.finals[experiment].summary.since} {experiment}"

    def _final_names(self, store: SharedState) -> Iterator[tuple[tuple[str, str], Name]]:
        """Where two publishers both wrote one, the last here counts: a readable one, if there is any."""
        for name in sorted(
            store.names_of("final"), key=lambda own: (store.final(own) is not None, repr(own))
        ):
            match name:
                case (_, str(experiment), str(counts_id), int(generation), _):
                    if generation >= self.generations.get(experiment, 0):
                        yield (experiment, counts_id), name

    def _discovered(
        self, config: Config, store: SharedState, finals: Iterable[Name]
    ) -> dict[str, Discovered]:
        if config.discover is None:
            return {}
        named, found = {label_of(name) for name in config.experiments}, {}
        records = [(own[-1], store.control_record(own, Discovered)) for own in store.names_of("discovered")]
        records += [(own[1], final.summary.discovered) for own in finals if (final := store.final(own))]
        for name, record in ((str(name), record) for name, record in records):
            if record and name not in named and config.discover.matches(name):
                found[name] = record
        room = limits.EXPERIMENTS - len(config.experiments.keys() - self.ever_final)
        live = sorted(found.keys() - self.ever_final, key=lambda name: (found[name].found_at, name))
        return {name: found[name] for name in sorted(found.keys() - live[room:])}

    def _settings_of_discovered(self, config: Config) -> Iterator[tuple[str, Experiment]]:
        for name, record in self.discovered.items():
            assert config.discover
            end = None if record.end is None else moment_of(record.end)
            yield name, config.discover.experiment(record.controls, end)


def _with(plan: Plan, experiments: dict[str, Experiment]) -> Plan:
    config = plan.config.model_copy(update={"experiments": plan.config.experiments | experiments})
    return Plan(config) if experiments else plan


def _watching(plan: Plan) -> Plan:
    """A plan of the watcher alone. It reads the fields of every metric."""
    discover = plan.config.discover
    # Under another pattern it is another accumulator, and so looks through the input again.
    name = WATCHER_PREFIX + fingerprint(discover and (discover.pattern, discover.controls))
    settings = Experiment(control="control", start=_NEVER if plan.input.time else None)
    whole = Plan(plan.config.model_copy(update={"experiments": {name: settings}}))
    return whole if plan.is_events else whole.only([_narrowed(whole.experiments[0], ())])


def _narrowed(experiment: ExperimentPlan, accumulators: Collection[str]) -> ExperimentPlan:
    """With only those metrics, and only the segment fields that all of them have."""
    metrics = [name for name, own in experiment.metrics.items() if own.id in accumulators]
    segments = tuple(
        field
        for field in experiment.settings.segments
        if all(experiment.accumulators[name, field].id in accumulators for name in metrics)
    )
    kept = {
        (metric, field): own
        for (metric, field), own in experiment.accumulators.items()
        if metric in metrics and field in (None, *segments)
    }
    settings = experiment.settings.model_copy(update={"segments": segments})
    return replace(experiment, accumulators=kept, settings=settings)


def _read_final(store: SharedState, name: Name, experiment: ExperimentPlan) -> Final:
    """One that cannot be read stays final: a replay would lack its events without knowing."""
    lost = dict.fromkeys(experiment.accumulator_ids, gaps.damaged_final())
    return store.final(name) or Final(FinalSummary(0, experiment.accumulator_ids, lost, [], {}), Tally())


def _units_of(forgotten: Forgotten) -> Hashes:
    return np.frombuffer(forgotten.units, "<u8", len(forgotten.units) // 8)
