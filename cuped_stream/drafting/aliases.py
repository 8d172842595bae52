"""Which of two ids is the unit, whether the other is its alias, and which of them another source holds."""

import re
from typing import NamedTuple

from cuped_stream.common.toml_text import Lines, Value
from cuped_stream.drafting.exposures import Exposures
from cuped_stream.drafting.roles import UNITS
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.drafting.shapes import Shape

LINKS = ("identify", "$identify", "$create_alias")
_ANONYMOUS = r"(.*_)?(anonymous|anon|device|cookie|visitor|pseudo|stable|session)_?id|domain_userid"
# Mixpanel's distinct_id is this and the device's id until a login.
_MIXPANELS_PREFIX = "$device:"
# In PostHog's and Mixpanel's $create_alias, this holds the user's id, and distinct_id the earlier one.
_NEW_ID = "properties.alias"
_MOST_WITHOUT_UNIT = 0.1


class Ids(NamedTuple):
    """The ids of the shape that has the exposures."""

    unit: Field
    alias: Field | None = None
    needs_alias: bool = False
    doubts: tuple[str, ...] = ()


def ids_of(exposures: Exposures) -> Ids:
    """What was randomized is on every exposure, so the id that more of them have is the unit."""
    shape = exposures.shape
    unit, alias = shape.unit, shape.other_id
    if alias and _count(exposures.sample, alias, besides=None) > _count(
        exposures.sample, unit, besides=alias
    ):
        unit, alias = alias, unit
    if unit.name == "distinct_id":
        return _of_distinct_id(exposures, unit, alias)
    if alias is None:
        return Ids(unit)
    if alias.name == "distinct_id" and _NEW_ID in shape.sample.fields:
        alias = shape.sample.first_of(_NEW_ID, alias.path)
    doubts = []
    if exposures.sample.first_of(unit.path).count < (1 - _MOST_WITHOUT_UNIT) * exposures.sample.size:
        doubts.append(
            f"Many exposures have no {unit.path!r}, and cannot count. Set unit to the id that was randomized."
        )
    # A server's orders, with only the user's id, may be too few to be in the sample.
    is_alone = any(
        alias_id and not unit_id for alias_id, unit_id in zip(alias.labels, unit.labels, strict=True)
    )
    return Ids(unit, alias, is_alone or _is_anonymous(unit), tuple(doubts))


def _count(exposures: Sample, id_field: Field, besides: Field | None) -> int:
    """How many exposures have the id. Before a login, distinct_id only repeats the device's."""
    ids = exposures.first_of(id_field.path).labels
    if besides is None or id_field.name != "distinct_id":
        return sum(map(bool, ids))
    devices = exposures.first_of(besides.path).labels
    return sum(
        bool(person) and str(person).removeprefix(_MIXPANELS_PREFIX) != device
        for person, device in zip(ids, devices, strict=True)
    )


def _of_distinct_id(exposures: Exposures, unit: Field, device: Field | None) -> Ids:
    """The exposures are of people who are logged in, or else lack the device's id, as a server's do."""
    sample = exposures.shape.sample
    exposed = exposures.sample.first_of(unit.path).levels.keys()
    before_logins = set(device.levels) if device else set()
    before_logins |= sample.first_of("properties.$anon_distinct_id").levels.keys()
    before_logins |= sample.keep(_NEW_ID in row for row in sample.rows).first_of(unit.path).levels.keys()
    if not any(person in before_logins or person.startswith(_MIXPANELS_PREFIX) for person in exposed):
        return Ids(unit)
    doubt = (
        f"Exposures come before logins, which change {unit.path!r}, so all after a unit's login is "
        'lost. Send "$device_id" with the exposures, and set unit to it and alias to the distinct_id.'
    )
    return Ids(unit, doubts=(doubt,))


def _is_anonymous(id_field: Field) -> bool:
    return bool(re.fullmatch(_ANONYMOUS, id_field.name))


def write_alias(lines: Lines, shape: Shape, alias: Field, *, is_needed: bool) -> None:
    """Write `alias` and `link`, as guesses or as comments."""
    if is_needed:
        write, why = lines.guess, "events with only this id count for the units that it is seen with"
    else:
        write, why = lines.offer, "for events with only this id; swap the two if this one was randomized"
    write("alias", alias.path, why)
    for field in filter(None, [shape.sample.fields.get("type"), shape.event]):
        if names := [name for name in LINKS if name in field.levels]:
            link: Value = {field.path: names[0] if len(names) == 1 else names}
            write("link", link, "events that only link the two ids")
            return


def roles_in(shape: Shape, ids: Ids) -> dict[str, Field]:
    """The fields of another shape that hold the "unit" and the "alias", by the ids that they share.

    A role that no id of the samples speaks for is left out.
    """
    fields = list(shape.ids)
    if shape.versions is None and shape.tracker is None:
        fields += shape.sample.named(*UNITS)
    known = {"unit": ids.unit} | ({"alias": ids.alias} if ids.alias else {})
    overlaps = [
        (len(field.levels.keys() & ours.levels.keys()), role, field)
        for role, ours in known.items()
        for field in fields
        # A source inherits the other role's path, and one path cannot have both.
        if field.path == ours.path or all(field.path != other.path for other in known.values())
    ]
    found: dict[str, Field] = {}
    for shared, role, field in sorted(overlaps, key=lambda overlap: -overlap[0]):
        if shared and role not in found and all(field.path != taken.path for taken in found.values()):
            found[role] = field
    return found


def likelier_role(shape: Shape, ids: Ids) -> str:
    """Where the samples share no id: a user's id is the alias of a visitor's."""
    if ids.alias is None or shape.unit.path == ids.unit.path:
        return "unit"
    return (
        "alias"
        if shape.unit.path == ids.alias.path or _is_anonymous(ids.unit) != _is_anonymous(shape.unit)
        else "unit"
    )
