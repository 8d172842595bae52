"""How two definitions of an experiment differ: in which settings, for which arms, and from when.

It knows nothing of the data. `state/succession.py` asks whether a tally has any row that the difference
touches, and `ledger/ledger.py` asks which units have such a fact.
"""

from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from cuped_stream.common.clock import instant_of
from cuped_stream.plan.fingerprints import Definition
from cuped_stream.reading.columns.times import LATEST

_TIMED_SETTINGS = {"start", "end", "phases", "skip"}
# A change to one of these touches only the rows of some times or arms.
_PARTIAL_SETTINGS = _TIMED_SETTINGS | {"sticky", "arms"}


class Turn(NamedTuple):
    """A time from which the new definition treats rows differently, and the setting that makes it so."""

    time: int
    setting: str
    lets_rows_in: bool = False
    """Whether the old definition dropped those rows. If not, the new one drops or regroups them."""


class Redefinition:
    """A change from an experiment's old definition to its new one."""

    def __init__(self, old: Definition, new: Definition) -> None:
        self._old, self._new = old, new
        self.settings = differing_keys(old, new)
        """The keys whose values differ."""

    @property
    def touches_every_row(self) -> bool:
        return not self.settings <= _PARTIAL_SETTINGS

    @property
    def changes_need_for_time(self) -> bool:
        """Whether just one of the two needs each row to have a time."""
        return _TIMED_SETTINGS.isdisjoint(self._old) != _TIMED_SETTINGS.isdisjoint(self._new)

    @property
    def starts(self) -> tuple[int | None, int | None]:
        """The old start and the new one."""
        return _time_of(self._old, "start"), _time_of(self._new, "start")

    @property
    def listed_arms(self) -> tuple[set[str] | None, set[str] | None]:
        """The old arms and the new ones. None for a definition that takes whichever arms come."""
        return _arms_of(self._old), _arms_of(self._new)

    def arms_let_in_or_out(self, arms: Iterable[str]) -> set[str]:
        """Those of the given arms that just one of the two admits."""
        old_arms, new_arms = self.listed_arms
        return {arm for arm in arms if _admits(old_arms, arm) != _admits(new_arms, arm)}

    @property
    def turns(self) -> list[Turn]:
        """What the changes to `end`, `phases`, `sticky` and `skip` come to, the earliest first."""
        return sorted([*self._turns_of_end(), *self._turns_of_phases(), *self._turns_of_outages()])

    @property
    def since(self) -> int | None:
        """A unit's row can differ only if it has a fact from this time on, or an arm that is let in or out.

        None if any row may differ. A new start is such a change, as it moves units' first exposures.
        """
        if self.touches_every_row or "start" in self.settings:
            return None
        times = [turn.time for turn in self.turns]
        if "sticky" in self.settings:
            # It decides when a unit's events stop counting, so even the times that stay are doubted.
            times += [start for start, _ in _outages_of(self._new)]
            if "end" in self._new:
                times.append(_instant(self._new["end"]))
        return min(times, default=LATEST + 1)

    def _turns_of_end(self) -> list[Turn]:
        """The two differ from the earlier of their ends."""
        old_end, new_end = _time_of(self._old, "end"), _time_of(self._new, "end")
        if old_end is not None and (new_end is None or old_end < new_end):
            return [Turn(old_end, "end", lets_rows_in=True)]
        if new_end is not None and new_end != old_end:
            return [Turn(new_end, "end")]
        return []

    def _turns_of_phases(self) -> list[Turn]:
        old_starts, new_starts = _phase_starts_of(self._old), _phase_starts_of(self._new)
        turns = [Turn(start, "phases") for start in old_starts ^ new_starts]
        if "sticky" in self.settings:
            turns += [Turn(start, "sticky") for start in old_starts & new_starts]
        return turns

    def _turns_of_outages(self) -> list[Turn]:
        """An outage that moves is one that goes and one that comes."""
        old_outages, new_outages = _outages_of(self._old), _outages_of(self._new)
        added = [Turn(start, "skip") for start, _ in new_outages - old_outages]
        removed = [Turn(start, "skip", lets_rows_in=True) for start, _ in old_outages - new_outages]
        return added + removed


def differing_keys(old: Definition, new: Definition) -> set[str]:
    return {key for key in old.keys() | new.keys() if old.get(key) != new.get(key)}


def _arms_of(definition: Definition) -> set[str] | None:
    return set(definition["arms"]) if "arms" in definition else None


def _admits(listed_arms: set[str] | None, arm: str) -> bool:
    """A flag that is off logs `false`, so among raw events that is an arm only where it is listed."""
    return arm != "false" if listed_arms is None else arm in listed_arms


def _time_of(definition: Definition, setting: str) -> int | None:
    return _instant(definition[setting]) if setting in definition else None


def _phase_starts_of(definition: Definition) -> set[int]:
    """Of all phases but the first, whose start is the experiment's."""
    return {_instant(start) for start in definition.get("phases", ())}


def _outages_of(definition: Definition) -> set[tuple[int, int]]:
    return {(_instant(start), _instant(end)) for start, end in definition.get("skip", ())}


def _instant(moment: str) -> int:
    return instant_of(datetime.fromisoformat(moment))
