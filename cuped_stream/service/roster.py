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

    def __init__(self, configured: Plan, shared_state: SharedState) -> None:
        config = configured.config
        self.configured = configured
        self.configured_labels = {label_of(name) for name in config.experiments}
        """The names of the config's experiments, as the data spells them."""
        self.generations = shared_state.generations
        self._version = shared_state.roster_version

        final_names = dict(self._final_names(shared_state))
        self.ever_final = {experiment for experiment, _ in final_names}
        """Under any definition, and whether or not the config still has them."""
        self.discovered = self._discovered(config, shared_state, final_names.values())
        self.plan = _with(configured, dict(self._settings_of_discovered(config)))

        self.finals: dict[str, Final] = {}
        self.final_accumulators: set[str] = set()
        live, final = [], []
        for experiment in self.plan.experiments:
            if name := final_names.get((experiment.name, experiment.counts_id)):
                stored = _read_final(shared_state, name, experiment)
                self.finals[experiment.name] = stored
                self.final_accumulators |= stored.summary.accumulators
                final.append(_narrowed(experiment, stored.summary.accumulators))
            elif not (experiment.name in self.discovered and experiment.name in self.ever_final):
                live.append(experiment)
        self.live, self.final = self.plan.only(live), self.plan.only(final)
        self.live_by_name = {experiment.name: experiment for experiment in live}

        watching = _watching(configured)
        can_end = config.kafka.keep and config.input.time
        self.watcher = watching.experiments[0] if can_end or config.discover or final else None
        self.folded = watching.only([*live, self.watcher]) if self.watcher else self.live

        list_names = sorted(shared_state.names_of("forgotten"))
        lists = [shared_state.control_record(name, Forgotten) for name in list_names]
        self.forgotten: Hashes = distinct([_units_of(forgotten) for forgotten in lists if forgotten])
        self.lacks_forgotten = None in lists
        """Whether a list of forgotten units cannot be read."""
        self.id = fingerprint(repr((config.kafka.keep, config.discover)), sorted(self.finals), list_names)

    def is_current(self, configured: Plan, shared_state: SharedState) -> bool:
        is_read_alike = (shared_state.roster_version, shared_state.generations) == (
            self._version,
            self.generations,
        )
        return configured is self.configured and is_read_alike

    def late_key(self, experiment: str) -> str:
        """Under which the watcher counts a final experiment's late rows. After a reset it starts anew."""
        return f"{self.finals[experiment].summary.since} {experiment}"

    def _final_names(self, shared_state: SharedState) -> Iterator[tuple[tuple[str, str], Name]]:
        """The name of each final state's entry, after its experiment and the id of that one's counts.

        Where two publishers both wrote one, the last here counts: a readable one, if there is any.
        """

        def readable_last(name: Name) -> tuple[bool, str]:
            return shared_state.final(name) is not None, repr(name)

        for name in sorted(shared_state.names_of("final"), key=readable_last):
            match name:
                case (_, str(experiment), str(counts_id), int(generation), _):
                    if generation >= self.generations.get(experiment, 0):
                        yield (experiment, counts_id), name

    def _discovered(
        self, config: Config, shared_state: SharedState, finals: Iterable[Name]
    ) -> dict[str, Discovered]:
        if config.discover is None:
            return {}
        found = {
            name: record
            for name, record in _stored_discoveries(shared_state, finals)
            if record and name not in self.configured_labels and config.discover.matches(name)
        }
        room = limits.EXPERIMENTS - len(config.experiments.keys() - self.ever_final)
        live = sorted(found.keys() - self.ever_final, key=lambda name: (found[name].found_at, name))
        over_limit = live[room:]
        return {name: found[name] for name in sorted(found.keys() - over_limit)}

    def _settings_of_discovered(self, config: Config) -> Iterator[tuple[str, Experiment]]:
        for name, record in self.discovered.items():
            assert config.discover
            end = None if record.end is None else moment_of(record.end)
            yield name, config.discover.experiment(record.controls, end)


def _stored_discoveries(
    shared_state: SharedState, finals: Iterable[Name]
) -> Iterator[tuple[str, Discovered | None]]:
    """By experiment. The copy in a final state comes later, so that it wins over the experiment's entry."""
    for name in shared_state.names_of("discovered"):
        *_, experiment = name
        yield str(experiment), shared_state.control_record(name, Discovered)
    for name in finals:
        _, experiment, *_ = name
        if final := shared_state.final(name):
            yield str(experiment), final.summary.discovered


def _with(plan: Plan, experiments: dict[str, Experiment]) -> Plan:
    config = plan.config.model_copy(update={"experiments": plan.config.experiments | experiments})
    return Plan(config) if experiments else plan


def _watching(plan: Plan) -> Plan:
    """A plan of the watcher alone. It reads the fields of every metric and attribute."""
    discover = plan.config.discover
    # Under another pattern it is another accumulator, and so looks through the input again.
    sought = (discover.pattern, discover.controls) if discover else None
    name = WATCHER_PREFIX + fingerprint(sought)
    settings = Experiment(control="control", start=_NEVER if plan.input.time else None)
    settings = settings.model_copy(update={"segments": _attributes_to_watch(plan.config)})
    whole = Plan(plan.config.model_copy(update={"experiments": {name: settings}}))
    return whole if plan.is_events else whole.only([_narrowed(whole.experiments[0], ())])


def _attributes_to_watch(config: Config) -> tuple[str, ...]:
    """Those that the watcher needs as segments. It has the others as its metrics' covariates."""
    experiments = [*config.experiments.values(), *([config.discover.experiment()] if config.discover else [])]
    segments = {field for experiment in experiments for field in experiment.segments}
    covariates = {field for metric in config.metrics.values() for field in metric.covariate_fields}
    return tuple(name for name in config.attributes if name in segments or name not in covariates)


def _narrowed(experiment: ExperimentPlan, accumulator_ids: Collection[str]) -> ExperimentPlan:
    """With only the metrics that are among those ids, and only the segment fields that all of them have."""
    metrics = [name for name, accumulator in experiment.metrics.items() if accumulator.id in accumulator_ids]
    segments = tuple(
        field
        for field in experiment.settings.segments
        if all(experiment.accumulators[name, field].id in accumulator_ids for name in metrics)
    )
    kept = {
        (metric, field): accumulator
        for (metric, field), accumulator in experiment.accumulators.items()
        if metric in metrics and field in (None, *segments)
    }
    settings = experiment.settings.model_copy(update={"segments": segments})
    return replace(experiment, accumulators=kept, settings=settings)


def _read_final(shared_state: SharedState, name: Name, experiment: ExperimentPlan) -> Final:
    """One that cannot be read stays final: a replay would lack its events without knowing."""
    lost = dict.fromkeys(experiment.accumulator_ids, gaps.damaged_final())
    empty = FinalSummary(since=0, accumulators=experiment.accumulator_ids, gaps=lost, warnings=[], offsets={})
    return shared_state.final(name) or Final(empty, Tally())


def _units_of(forgotten: Forgotten) -> Hashes:
    return np.frombuffer(forgotten.units, "<u8", len(forgotten.units) // 8)
