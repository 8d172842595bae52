"""The shard of an input partition. Each piece has its own offset, so a new one replays as the rest go on."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from cuped_stream import clock
from cuped_stream.monitor.events import extract_facts
from cuped_stream.monitor.observations import fold_observations
from cuped_stream.monitor.screening import Intake
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.times import NO_TIME
from cuped_stream.service.fetching import NO_EPOCH, Fetched
from cuped_stream.service.scope import Scope
from cuped_stream.service.sender import Sender
from cuped_stream.service.shards import gaps
from cuped_stream.service.shards.intake import Entrance
from cuped_stream.service.shards.shard import Shard
from cuped_stream.service.shards.shipping import Outbox
from cuped_stream.service.state.checkpoint import Checkpoint, Progress, ShardId
from cuped_stream.service.state.store import Store

_ROWS_AT_ONCE = 40_000


class SourceShard(Shard):
    def __init__(self, id: ShardId, scope: Scope, store: Store, sender: Sender, entrance: Entrance) -> None:
        super().__init__(id, scope, store, sender)
        self.outbox = Outbox(id, scope, sender)
        self._entrance = entrance
        self._pieces_at: dict[int, set[str]] = {}
        """The live pieces by offset. Between checkpoints this is ahead of `state.progress`."""

    @property
    def positions(self) -> tuple[int, int]:
        return min(self._pieces_at), max(self._pieces_at)

    def open(self, beginning: int, was_read_before: Callable[[], bool]) -> None:
        """Start the pieces that have no state yet."""
        self.adopt()
        progress = self.state.progress
        self.state.drop([piece for piece, own in progress.items() if not self._scope.is_current(own)])
        cut_short = self._experiments_cut_short(beginning, was_read_before) if beginning else set()
        for experiment in self._scope.plan.experiments:
            name, start = experiment.name, self._start_of(experiment.name)
            gap = gaps.trimmed(self.id) if name in cut_short else None
            if beginning and start is not None:
                gap = gaps.trimmed_past_start(self.id) if start < clock.now() else None
            for piece in experiment.piece_ids - self.state.progress.keys():
                self.state.progress[piece] = Progress(
                    name, self._scope.generation_of(name), beginning, beginning, gap
                )
        self._regroup()

    def fold(self, fetched: Fetched) -> None:
        while due := [offset for offset in self._pieces_at if fetched.start <= offset < fetched.end]:
            start = min(due)
            row = int(fetched.offsets.searchsorted(start)) + _ROWS_AT_ONCE
            limit = (
                int(fetched.offsets[row]) if row < len(fetched.offsets) - _ROWS_AT_ONCE // 4 else fetched.end
            )
            end = min([limit, *(offset for offset in self._pieces_at if offset > start)])
            pieces = self._pieces_at.pop(start)
            if len((stretch := fetched.between(start, end)).offsets):
                self._fold_stretch(stretch, pieces)
            self._epochs.pop(start, None)
            self._epochs.setdefault(end, stretch.leader_epoch)
            self._pieces_at[end] = self._pieces_at[end] | pieces if end in self._pieces_at else pieces
            self._is_dirty = True

    def meet_log(self, beginning: int, end: int) -> None:
        self._note_offsets()
        for offset, pieces in self._pieces_at.items():
            for progress in (
                self.state.progress[piece] for piece in pieces if not beginning <= offset <= end
            ):
                gap = gaps.trimmed(self.id) if offset < beginning else gaps.truncated(self.id)
                self._is_dirty |= progress.gap != gap or offset < beginning
                progress.offset, progress.gap = max(offset, beginning), gap
                progress.leader_epoch = NO_EPOCH
        self._regroup()

    def meet_rewrite(self, offset: int) -> None:
        self.meet_log(0, offset)

    def settle(self) -> None:
        self.state.take_further(Checkpoint(shipped=self.outbox.ship()))
        if self._is_dirty:
            self._note_offsets()

    def _fold_stretch(self, stretch: Fetched, pieces: set[str]) -> None:
        batch = self._entrance.decode(stretch)
        self._lift_doubts(stretch.start, batch, pieces)
        ahead = [own for offset, own in self._pieces_at.items() if offset > stretch.start]
        if self._scope.plan.is_events:
            intake = self._extract(stretch, batch, pieces, set().union(*ahead))
        else:
            intake = fold_observations(self.state.tally, self._entrance.rules, batch, pieces)
        self._entrance.account(self.id, stretch, intake, is_replay=bool(ahead))

    def _extract(self, stretch: Fetched, batch: Batch, pieces: set[str], ahead: set[str]) -> Intake:
        streams = self._scope.streams
        wanted = {index for piece in pieces for index in streams.of_piece[piece]}
        wanted -= {index for piece in ahead for index in streams.of_piece[piece]}
        extraction = extract_facts(self.state.tally, self._entrance.rules, streams, batch, pieces, wanted)
        self.outbox.add(extraction.shipment, stretch.offsets[extraction.rows])
        return extraction.intake

    def _lift_doubts(self, offset: int, batch: Batch, pieces: set[str]) -> None:
        """A trimmed topic lacks nothing if its first row is from before the start."""
        if not offset or self.state.progress[next(iter(pieces))].offset != offset:
            return
        doubt, field = gaps.trimmed_past_start(self.id), self._scope.plan.input.time
        for progress in (self.state.progress[piece] for piece in pieces):
            if progress.first == offset and progress.gap == doubt:
                times = batch[field].times if field else np.asarray(batch.arrivals)
                first = times[times != NO_TIME][:1]
                if len(first) and first[0] <= (self._start_of(progress.experiment) or 0):
                    progress.gap = None

    def _start_of(self, experiment: str) -> int | None:
        start = self._scope.plan.config.experiments[experiment].start
        starts = (clock.instant_of(start) if start else None, self._scope.since)
        return max((own for own in starts if own is not None), default=None)

    def _experiments_cut_short(self, beginning: int, was_read_before: Callable[[], bool]) -> set[str]:
        """Those that had rows which a replay from `beginning` would lack."""
        others = [shard for shard in self._store.stamps if shard[:3] == self.id[:3]]
        known = [progress for shard in others for progress in self._store.furthest(shard).progress.values()]
        if not known and (others or was_read_before()):
            return set(self._scope.plan.config.experiments)
        return {own.experiment for own in known if own.first < beginning and self._scope.is_current(own)}

    def _take(self, checkpoint: Checkpoint) -> None:
        self._note_offsets()
        super()._take(checkpoint)
        if self._pieces_at:
            self._regroup()

    def _note_offsets(self) -> None:
        for offset, pieces in self._pieces_at.items():
            epoch = self.epoch_at(offset)
            for piece in pieces:
                progress = self.state.progress[piece]
                progress.offset, progress.leader_epoch = offset, epoch

    def _regroup(self) -> None:
        pieces_at, self._epochs = defaultdict(set), {}
        for piece in self._scope.plan.experiment_of_piece:
            progress = self.state.progress[piece]
            pieces_at[progress.offset].add(piece)
            self._epochs[progress.offset] = max(progress.leader_epoch, self.epoch_at(progress.offset))
        self._pieces_at = dict(pieces_at)
