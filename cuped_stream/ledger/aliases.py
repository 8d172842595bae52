"""What a ledger knows of aliases: which units their new events touch, and which are unlinked or crowded."""

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Hashes, Ints
from cuped_stream.ledger.catalog import Catalog
from cuped_stream.ledger.fact_store import distinct, gathered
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
        """The aliases that have events but no unit, or too many units."""
        self.states: Ints = np.empty(0, np.int64)
        """For each notable alias, its number of unlinked events, or CROWDED."""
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
        counted = [stream for stream in streams.all if stream.kind in _COUNTED]
        extents = sorted((stream.id, stream.first, stream.end) for stream in counted)
        basis = fingerprint(extents, *sorted(streams.origins)) if counted else ""
        if basis == self.basis:
            return []
        self.basis = basis
        self.notable, self.states = np.empty(0, np.uint64), np.empty(0, np.int64)
        return [stream.id for stream in counted]

    def note(self, facts: Facts, catalog: Catalog, *, have_expired: bool = False) -> Bools:
        """Remember the aliases that these facts touch. Returns which facts are an alias's and no unit's.

        The facts point to the catalog's streams.
        """
        indices = [catalog.streams.find(kept.id) for kept in catalog.kept]
        kinds = np.array(["" if index is None else catalog.streams.all[index].kind for index in indices])
        is_outcome = (kinds == "alias outcome").take(facts.stream)
        is_counted = np.isin(kinds, _COUNTED).take(facts.stream)
        if not have_expired:
            self._with_outcomes = gathered(self._with_outcomes, facts.unit[is_outcome])
            # An outcome that came between a link and its back link could not wake the unit.
            is_back_link = (kinds == "back link").take(facts.stream)
            self._linked_units = gathered(self._linked_units, facts.id[is_back_link])
        self.recount(facts.unit[is_counted])
        is_of_alias: Bools = is_outcome | is_counted
        return is_of_alias

    def recount(self, aliases: Hashes) -> None:
        """Have the next `count` look at these aliases."""
        self._to_count = gathered(self._to_count, aliases)

    def take_touched_units(self, streams: Streams, read: Reader) -> Hashes:
        """The units that have gained a link since the last call, or whose aliases have gained an outcome."""
        aliases, units = distinct(self._with_outcomes), self._linked_units
        self._with_outcomes, self._linked_units = [], []
        is_back_link = streams.kinds == "back link"
        units += [facts.id[is_back_link.take(facts.stream)] for _, _, facts in read(aliases)]
        return distinct(units)

    def count(self, streams: Streams, read: Reader) -> None:
        """Bring the states of the aliases that are at home here up to date."""
        aliases = distinct(self._to_count)
        self._to_count = []
        this_ledger, ledger_count = self.home
        aliases = aliases[home_of(aliases, ledger_count) == this_ledger]
        if not len(aliases):
            return
        stays = ~is_among(self.notable, aliases)
        notable, states = [self.notable[stays]], [self.states[stays]]
        is_event, is_back_link = streams.kinds == "alias event", streams.kinds == "back link"
        for ids, owners, facts in read(aliases):
            events = _different_ids(owners, facts, is_event.take(facts.stream), len(ids))
            units = _different_ids(owners, facts, is_back_link.take(facts.stream), len(ids))
            unlinked_events = np.where(units == 0, events, 0)
            state = np.where(units > limits.UNITS_OF_AN_ALIAS, CROWDED, unlinked_events)
            notable.append(ids[state != 0])
            states.append(state[state != 0])
        self.notable, self.states = np.concatenate(notable), np.concatenate(states)


def _different_ids(owners: Ints, facts: Facts, chosen: Bools, owner_count: int) -> Ints:
    """For each owner, how many different ids its chosen facts have. Facts with no id are all different."""
    owners, ids, times = owners[chosen], facts.id[chosen], facts.time[chosen]
    named = np.flatnonzero(ids != NO_ID)
    once = named[earliest_of_each(pair_keys(owners[named], ids[named]), times[named])]
    return np.bincount(np.concatenate([owners[once], owners[ids == NO_ID]]), minlength=owner_count)
