"""What a ledger knows of aliases: which units their new events touch, and which are unlinked or crowded."""

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Hashes, Ints
from cuped_stream.ledger.catalog import Catalog
from cuped_stream.ledger.fact_store import distinct
from cuped_stream.ledger.facts import NO_ID, Facts, home_of, is_among
from cuped_stream.ledger.links import Reader, earliest_of_each, pair_keys
from cuped_stream.ledger.streams import Streams
from cuped_stream.plan.fingerprints import fingerprint

CROWDED = -1
_COUNTED = ("alias event", "back link")


class Aliases:
    """Every ledger has every alias's outcomes, but each alias is counted by one alone: its home."""

    def __init__(self) -> None:
        self.home = (0, 1)
        """This ledger's index, and how many there are."""
        self.notable: Hashes = np.empty(0, np.uint64)
        self.states: Ints = np.empty(0, np.int64)
        """For each notable alias its number of unlinked events, or CROWDED."""
        self.basis = ""
        """Names the streams that they were counted from."""
        self._with_outcomes: list[Hashes] = []
        self._to_count: list[Hashes] = []
        self._linked_units: list[Hashes] = []

    @property
    def unlinked_events(self) -> int:
        return int(self.states[self.states > 0].sum())

    @property
    def crowded(self) -> int:
        return int((self.states == CROWDED).sum())

    def follow(self, streams: Streams) -> list[str]:
        """Returns the streams whose aliases must all be counted anew."""
        counted = [own for own in streams.all if own.kind in _COUNTED]
        basis = fingerprint(sorted((own.id, own.first, own.end) for own in counted)) if counted else ""
        if basis == self.basis:
            return []
        self.basis, self.notable, self.states = basis, self.notable[:0], self.states[:0]
        return [own.id for own in counted]

    def note(self, facts: Facts, catalog: Catalog, *, have_expired: bool = False) -> Bools:
        """Of facts that point to the catalog's streams. Returns those that are an alias's and no unit's."""
        streams = catalog.streams
        kinds = np.array(
            [
                streams.all[streams.index_of[own.id]].kind if own.id in streams.index_of else ""
                for own in catalog.kept
            ]
        )
        is_outcome, is_counted = (
            np.isin(kinds, own).take(facts.stream) for own in ("alias outcome", _COUNTED)
        )
        if not have_expired:
            self._with_outcomes = _gathered(self._with_outcomes, facts.unit[is_outcome])
            # An outcome that came between a link and its back link could not wake the unit.
            self._linked_units = _gathered(self._linked_units, facts.id[(kinds == "back link")[facts.stream]])
        self.recount(facts.unit[is_counted])
        return is_outcome | is_counted

    def recount(self, aliases: Hashes) -> None:
        self._to_count = _gathered(self._to_count, aliases)

    def take_touched_units(self, streams: Streams, read: Reader) -> Hashes:
        aliases, self._with_outcomes = distinct(self._with_outcomes), []
        units, self._linked_units = self._linked_units, []
        is_back_link = streams.kinds == "back link"
        return distinct(units + [facts.id[is_back_link.take(facts.stream)] for _, _, facts in read(aliases)])

    def count(self, streams: Streams, read: Reader) -> None:
        aliases, self._to_count = distinct(self._to_count), []
        aliases = aliases[home_of(aliases, self.home[1]) == self.home[0]]
        if not len(aliases):
            return
        stays = ~is_among(self.notable, aliases)
        notable, states = [self.notable[stays]], [self.states[stays]]
        for ids, owners, facts in read(aliases):
            events, units = (
                _different_ids(owners, facts, (streams.kinds == kind).take(facts.stream), len(ids))
                for kind in _COUNTED
            )
            state = np.where(units > limits.UNITS_OF_AN_ALIAS, CROWDED, events * (units == 0))
            notable.append(ids[state != 0])
            states.append(state[state != 0])
        self.notable, self.states = np.concatenate(notable), np.concatenate(states)


def _gathered(parts: list[Hashes], more: Hashes) -> list[Hashes]:
    parts = [*parts, more]
    return [distinct(parts)] if sum(map(len, parts)) > 2 * len(parts[0]) + (1 << 18) else parts


def _different_ids(owners: Ints, facts: Facts, chosen: Bools, size: int) -> Ints:
    """For each owner. Facts with no id are all different."""
    owners, ids, times = owners[chosen], facts.id[chosen], facts.time[chosen]
    named = np.flatnonzero(ids != NO_ID)
    once = named[earliest_of_each(pair_keys(owners[named], ids[named]), times[named])]
    return np.bincount(np.concatenate([owners[once], owners[ids == NO_ID]]), minlength=size)
