"""Outcomes are lost because the unit's id changes at login, or is absent after it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cuped_stream.common.paths import choices_of
from cuped_stream.plan import Plan
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions.fixes import Fix, either
from cuped_stream.suspicions.naming import is_named
from cuped_stream.suspicions.rows import Rows, shown
from cuped_stream.suspicions.uses import titled, uses_of

DEVICE_IDS = (
    "(?:device|anonymous|anon|visitor|cookie|pseudo|browser|install|installation|client|guest)"
    "_?(?:id|uuid|key)$|domain_userid|^(?:cookie|device|visitor)$"
)
PERSON_IDS = "(?:user|customer|member|person|distinct)_?(?:id|uuid|key)$"
_OF_ANOTHER_PERSON = r"refer\w*|invit\w*|seller|recipient|target|other"
_FEWEST_LOST = 5
_LEAST_SHARE = 0.02
_ENOUGH_TO_CLEAR = 30


class _Event(NamedTuple):
    rows: Rows
    row: int

    @property
    def unit(self) -> str | None:
        return self.rows.units[self.row]

    @property
    def time(self) -> int:
        return self.rows.times[self.row]


def suspicions(plan: Plan, sample: Sequence[Rows]) -> Iterator[Suspicion]:
    if not plan.is_events:
        return
    metrics_of: dict[_Event, set[str]] = {}
    for use in uses_of(plan):
        for rows in sample:
            for row in (row for step in use.steps for row in rows.selected(step)):
                metrics_of.setdefault(_Event(rows, row), set()).add(use.metric)
    if suspicion := next(_changed_ids(sample, metrics_of), None):
        yield suspicion
    else:
        yield from _absent_ids(sample, metrics_of)


def _changed_ids(sample: Sequence[Rows], metrics_of: dict[_Event, set[str]]) -> Iterator[Suspicion]:
    for path in dict.fromkeys(path for rows in sample for path in rows.named(DEVICE_IDS)):
        holders = [rows for rows in sample if path in rows.paths and path != rows.input.unit]
        devices = {rows: rows.ids(path) for rows in holders}
        exposures = {
            event: device
            for rows in holders
            for assignments in rows.assignments.values()
            for event in (_Event(rows, row) for row, _ in assignments)
            if event.unit and (device := devices[rows][event.row])
        }
        others = {
            event: device
            for rows in holders
            for event in (_Event(rows, row) for row in range(rows.size))
            if event.unit and (device := devices[rows][event.row])
        }
        outcomes = {event: others[event] for event in metrics_of if event in others}
        lost = _lost(exposures, outcomes) or _lost_by_way_of_logins(exposures, others, metrics_of)
        if lost:
            rows, row = lost[0]
            metrics = sorted({metric for event in lost for metric in metrics_of[event]})
            message = (
                f"Events of {titled(metrics)} are lost, because {rows.input.unit!r} changes at login while "
                f"{path!r} stays: {rows.cite(row, rows.input.unit)} is an id from after login. "
                "An arm that makes more people log in loses more of them."
            )
            yield rows.suspicion("logins", metrics, path, message, _by_device(sample, holders, path))


def _is_anonymous(event: _Event, device: str) -> bool:
    """Whether its unit is still the device's id. Mixpanel puts a word before that."""
    return event.unit in (device, f"$device:{device}")


def _lost(exposures: dict[_Event, str], outcomes: dict[_Event, str]) -> list[_Event]:
    """The outcomes that come after their device's first exposure, under another id."""
    firsts = _first_exposures(exposures)
    joined = [event for event, device in outcomes.items() if device in firsts]
    pairs = [(firsts[outcomes[event]], event) for event in joined]
    pairs = [
        (first, event) for first, event in pairs if event.unit != first.unit and event.time >= first.time
    ]
    # People who share a device have different ids too, but those look alike, and neither is the device's.
    if not _look_unlike([first for first, _ in pairs], [event for _, event in pairs]):
        pairs = [(first, event) for first, event in pairs if _is_anonymous(first, exposures[first])]
    if _are_many([event for _, event in pairs], len(joined)):
        return [event for _, event in pairs]
    # The samples of two busy topics have few visitors in common. Each kind of id shows by itself, though.
    anonymous = [event for event, device in exposures.items() if _is_anonymous(event, device)]
    logged_in = [event for event, device in outcomes.items() if not _is_anonymous(event, device)]
    exposed = {event.unit for event in exposures}
    found = sum(event.unit in exposed for event in logged_in)
    is_cleared = found >= min(_ENOUGH_TO_CLEAR, len(logged_in) / 2) and not pairs
    if _are_many(anonymous, len(exposures)) and _are_many(logged_in, len(outcomes)) and not is_cleared:
        return [event for event in logged_in if event.unit not in exposed]
    return []


def _lost_by_way_of_logins(
    exposures: dict[_Event, str], others: dict[_Event, str], metrics_of: dict[_Event, set[str]]
) -> list[_Event]:
    """A server's events lack the device. The login itself has both ids, and so tells whose they are."""
    anonymous = {device for event, device in exposures.items() if _is_anonymous(event, device)}
    members = {event.unit for event, device in others.items() if device in anonymous}
    members -= {event.unit for event in exposures}
    lost = [event for event in metrics_of if event.unit in members and event not in others]
    return lost if _are_many(lost, 0) else []


def _first_exposures(exposures: dict[_Event, str]) -> dict[str, _Event]:
    firsts: dict[str, _Event] = {}
    for event in sorted(exposures, key=lambda event: event.time):
        firsts.setdefault(exposures[event], event)
    return firsts


def _are_many(events: list[_Event], total: int) -> bool:
    return len({event.unit for event in events}) >= _FEWEST_LOST and len(events) >= _LEAST_SHARE * total


def _look_unlike(earlier: list[_Event], later: list[_Event]) -> bool:
    """Whether nearly all the earlier ids have one shape, such as a UUID's, which the later ones lack."""
    if not earlier:
        return False
    before, after = (
        Counter(re.sub(r"[0-9a-fA-F]{4,}|\d+", "0", str(event.unit)) for event in events)
        for events in (earlier, later)
    )
    shape, count = before.most_common(1)[0]
    return count >= 0.8 * len(earlier) and after[shape] <= 0.2 * len(later)


def _by_device(sample: Sequence[Rows], holders: list[Rows], path: str) -> Fix:
    """The device becomes the unit, and the old unit its alias."""
    fix, defaults = Fix(), sample[0].plan.config.input

    def person_of(unit: str | None, alias: str | None) -> str:
        return either(other for other in choices_of(either([alias, unit])) if other != path)

    fix.put(("input",), unit=path, alias=person_of(defaults.unit, defaults.alias))
    if not defaults.link and (link := next(filter(None, map(_link_of, sample)), None)):
        fix.put(("input",), link=link)
    for name, source in sample[0].plan.config.sources.items():
        if source.unit:
            # Where the messages lack the device, each row's unit is absent, and its alias counts.
            fix.put(("sources", name), unit=path, alias=person_of(source.unit, source.alias))
    return fix


def _link_of(rows: Rows) -> dict[str, str] | None:
    """The filter for the messages that a tracker sends at login."""
    for path in [*choices_of(rows.input.event or ""), *(path for path in rows.paths if path == "type")]:
        for name in dict.fromkeys(rows.labels(path or None)):
            if name and re.fullmatch(r"\$?identify|log_?in|logged[ _]in|sign(ed)?[ _]?in", name.lower()):
                return {path: name}
    return None


def _absent_ids(sample: Sequence[Rows], metrics_of: dict[_Event, set[str]]) -> Iterator[Suspicion]:
    """A server's events have only the person's id, which other messages tie to the unit."""
    for rows in sample:
        outcomes = [event for event in metrics_of if event.rows is rows]
        unowned = [event for event in outcomes if not event.unit]
        if rows.input.alias or rows.changes or len(unowned) < max(_FEWEST_LOST, _LEAST_SHARE * len(outcomes)):
            continue
        for path in rows.named(PERSON_IDS):
            people = rows.ids(path)
            lost = [event for event in unowned if people[event.row]]
            is_theirs = len(lost) >= len(unowned) / 2 and not is_named(path, _OF_ANOTHER_PERSON)
            if is_theirs and any(_has_both_ids(other, path) for other in sample):
                yield _without_alias(sample, lost, path, metrics_of)
                return


def _has_both_ids(rows: Rows, path: str) -> bool:
    return path in rows.paths and any(map(all, zip(rows.units, rows.ids(path), strict=True)))


def _without_alias(
    sample: Sequence[Rows], lost: list[_Event], path: str, metrics_of: dict[_Event, set[str]]
) -> Suspicion:
    rows, row = lost[0]
    metrics = sorted({metric for event in lost for metric in metrics_of[event]})
    message = (
        f"Events of {titled(metrics)} are lost, because they have no {rows.input.unit!r}, only the "
        f"{shown(path)} of a person who has logged in: {rows.cite(row, path)}. Other messages have both ids."
    )
    fix = Fix()
    fix.put(("input",), alias=path)
    if link := next(filter(None, map(_link_of, sample)), None):
        fix.put(("input",), link=link)
    return rows.suspicion("logins", metrics, path, message, fix)
