"""A publisher with no broker and no real clock. It runs the lifecycle's rules on shards that are made up.

What the rules decide is stored and read back as on the shards topic, so the roster is the real one.
All times that go in and out are days since `seasons.ORIGIN`.

`keep` is 30 days, `idle` is 14, and the revenue's `pre_period` is 7. With no hold, orders go after 37 days.
"""

import numpy as np

from cuped_stream import Config
from cuped_stream.common.clock import DAY, SECOND
from cuped_stream.folding.sightings import Sighting
from cuped_stream.plan import Plan
from cuped_stream.records import Comparison
from cuped_stream.service.coordination.changelog import Changelog
from cuped_stream.service.coordination.checkpoint import Checkpoint, Owner, Progress
from cuped_stream.service.coordination.control_records import pack_control_record
from cuped_stream.service.coordination.lifecycle_records import Final, pack_final
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.kafka.cluster import Topic
from cuped_stream.service.lifecycle.decisions import Memory
from cuped_stream.service.lifecycle.inputs import Review, State, Times
from cuped_stream.service.lifecycle.rules import decide
from cuped_stream.service.review import is_agreed, watermark_of
from cuped_stream.service.roster import Roster
from cuped_stream.service.scope import Scope
from cuped_stream.state.tally import Span, Tally
from cuped_stream.state.timeline import Timeline
from tests.support import seasons

KEEP = 30
INTERVAL = 1
PATIENCE = 5 * INTERVAL
OFFSET = 1000
"""How far every shard has read."""
_TOPICS = {"events": Topic("events-id", 1), "year.shuffle": Topic("shuffle-id", 1)}


def instant(day):
    return seasons.ORIGIN * SECOND + round(day * DAY)


def day_of(time):
    return None if time is None else (time - instant(0)) / DAY


def year_config(experiments, metrics=("revenue",), *, keep=KEEP, fields=None, **sections):
    """`experiments` has each one's start and end. `fields` are added to `[input]`."""
    experiments = {name: seasons.experiment(*days) for name, days in experiments.items()}
    config = seasons.season_config(experiments, metrics, keep=keep, **sections)
    config["kafka"] |= {"name": "year", "topics": ["events"], "interval": f"{INTERVAL}s"}
    config["input"] |= fields or {}
    return config


DISCOVER = {"pattern": "exp_*", "controls": ["control", "a"], "idle": "14d"}
ONE = year_config({"x": (50, 60)})
"""Its hold is at day 43, and it is final from day 90."""
OTHER = {"z": (900, 910)}


class Simulation:
    """One source and one ledger. A test sets what they report through the attributes."""

    def __init__(self, config, exposures=None):
        self.exposures = exposures or {}
        """For each name, the days on which a unit enters, in order. Those past the watermark are unread."""
        self.arms = {"a"}
        self.unsighted = set()
        """The names that the source has forgotten."""
        self.units = 100
        """What each experiment's results say."""
        self.behind = set()
        """The experiments that have not caught up."""
        self.dissenters = set()
        """The shards, of "source" and "ledger", whose owner has another config."""
        self.leftovers = set()
        """Experiments that the config lacks, and of which the shards still have state."""
        self.lost = set()
        """The kinds of entry that do not reach the shards topic."""
        self.ledger_lag = 0
        self.is_shuffle_capped = False
        self.watermark, self.wall, self.monotonic = None, 0, 0.0
        self.log = []
        self.shared_state = SharedState(Changelog("year.shards"))
        self._streams_ever = set()
        self.reload(config)

    def reload(self, config):
        self._plan = Plan(Config.from_dict(config))
        self._take_roster()

    def go_to(self, day, *, wall=None):
        """Set the watermark and the wall clock, and let twice as long pass as any decision needs."""
        self.watermark, self.wall = day, day if wall is None else wall
        for _ in range(8):
            if not self.round(after=PATIENCE).is_busy:
                break

    def round(self, after=INTERVAL):
        self.monotonic += after
        decisions = decide(*self.inputs(), self.memory)
        self.memory = decisions.memory
        self.log += decisions.log_lines
        for name, record in decisions.writes:
            self.store(name, record)
        return decisions

    def inputs(self):
        scope, shared_state = self.scope, self.shared_state
        checkpoints = self._checkpoints()
        accumulators = scope.plan.experiment_of_accumulator
        unsettled = {accumulator for accumulator, name in accumulators.items() if name in self.behind}
        review = Review(checkpoints, self._tally(), {}, {}, unsettled, is_agreed(scope, checkpoints))
        retention, cutoffs = shared_state.retention("shuffle-id"), shared_state.cutoffs("shuffle-id")
        state = State(scope, review, self._records(), retention, cutoffs, self.is_shuffle_capped)
        published = None if self.watermark is None else instant(self.watermark)
        return state, Times(watermark_of(scope, checkpoints, published), instant(self.wall), self.monotonic)

    def store(self, name, record):
        kind, *_ = name
        if kind in self.lost:
            return
        if isinstance(record, Final):
            self.shared_state.changelog.write(self, (*name, "publisher"), pack_final(record))
        else:
            self.shared_state.changelog.write(self, name, pack_control_record(record))
        self.shared_state.refresh()
        if not self.scope.roster.is_current(self._plan, self.shared_state):
            self._take_roster()

    def send(self, topic, partition, key, value):
        self.shared_state.changelog.absorb(key, value)

    @property
    def logged(self):
        return [line.text for line in self.log]

    @property
    def finals(self):
        return self.scope.roster.finals.keys()

    @property
    def ends(self):
        """Of the discovered experiments."""
        return {name: day_of(record.end) for name, record in self.scope.roster.discovered.items()}

    def stream(self, event="order", kind="outcome"):
        streams = self.scope.streams.all
        (stream,) = (stream for stream in streams if stream.kind == kind and event in stream.events)
        return stream.id

    def exposures_stream(self, name):
        experiment = self.scope.roster.live_by_name[name]
        (index,) = self.scope.streams.of_accumulator[experiment.counts_id]
        return self.scope.streams.all[index].id

    def cutoff(self, stream=None):
        """By default that of the orders. None while nothing may go."""
        return day_of(self.shared_state.cutoffs("shuffle-id").get(stream or self.stream()))

    def _take_roster(self):
        self.scope = Scope(Roster(self._plan, self.shared_state), _TOPICS, shuffle_partitions=1)
        self.memory = Memory()
        self._streams_ever |= self.scope.streams.index_of.keys()
        self._progress = {
            accumulator: Progress(name, self.scope.generation_of(name), 0, OFFSET)
            for accumulator, name in self.scope.plan.experiment_of_accumulator.items()
        }

    def _entries(self, name):
        if self.watermark is None:
            return []
        return [instant(day) for day in self.exposures.get(name, ()) if day <= self.watermark]

    def _checkpoints(self):
        progress = self._progress | {name: Progress(name, 0, 0, OFFSET) for name in self.leftovers}
        sightings = {}
        for name in self.exposures.keys() - self.unsighted:
            if entries := self._entries(name):
                sightings[name] = Sighting(entries[-1], frozenset(self.arms))
        closed_by = None if self.watermark is None else instant(self.watermark - self.ledger_lag)
        unused_streams = sorted(self._streams_ever - self.scope.streams.index_of.keys())
        source_owner = Owner(self._scope_id("source"))
        ledger_owner = Owner(self._scope_id("ledger"), closed_by, unused_streams)
        (source,), (ledger,) = self.scope.sources, self.scope.ledgers
        return {
            source: Checkpoint(progress, sightings=sightings, owner=source_owner),
            ledger: Checkpoint(progress, owner=ledger_owner),
        }

    def _scope_id(self, shard):
        return "another" if shard in self.dissenters else self.scope.id

    def _tally(self):
        tally = Tally()
        for experiment in self.scope.roster.live.experiments:
            entries = self._entries(experiment.name)
            if entries:
                tally.widen(experiment.counts_id, Span.ENROLMENT, entries[0], entries[-1])
            if len(entries) > 100:  # with fewer, none can be stray
                timeline = Timeline.of(np.array(entries), np.zeros(len(entries), int), ("a",))
                tally.timelines.add(experiment.counts_id, timeline)
        return tally

    def _records(self):
        fields = dict.fromkeys(Comparison.__struct_fields__) | {"units": self.units}
        names = self.scope.roster.live_by_name
        return {name.encode(): Comparison(**fields | {"experiment": name}) for name in names}
