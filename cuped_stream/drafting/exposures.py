"""Which events put a unit into an arm, and which of their fields say which."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

from cuped_stream.common.paths import EXPERIMENT
from cuped_stream.common.text import words_of
from cuped_stream.drafting import roles
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.drafting.several import by_experiment
from cuped_stream.drafting.shapes import Shape

_SHOWN = re.compile(
    r"expos|(experiment|experience|test|variant|variation)_(view|impression|start|seen|shown)"
    r"|(view(ed)?|saw)_experiment|flag_(called|evaluat)"
)
_ASSIGNED = re.compile(r"assign|experiment|allocat|bucket")
_AMPLITUDES_ASSIGNMENT = "[Experiment] Assignment"
_AMPLITUDES_ASSIGNED_ARM = f"event_properties.{EXPERIMENT}.variant"
_PREFERENCE_FOR_A_NAME = 1.25


class Evidence(IntEnum):
    """How much speaks for an event's being the exposure."""

    CARRIES_AN_ARM = 1
    NAMED_SO = 2


@dataclass(frozen=True)
class Exposures:
    """The exposures among messages of one shape."""

    shape: Shape
    names: tuple[str, ...]
    sample: Sample
    """A row for each experiment of each exposure."""
    arm: Field
    experiment: Field | None
    evidence: Evidence
    doubts: tuple[str, ...] = ()

    @property
    def is_named_assignment(self) -> bool:
        return bool(_ASSIGNED.search(words_of(self.names[0])))

    @property
    def unit(self) -> Field:
        return self.shape.person_in(self.sample)


def find_exposures(shape: Shape, given_arm: str | None) -> Exposures | None:
    found = None if given_arm else _of_tracker(shape)
    found = found or _by_fields(shape, given_arm)
    if found and roles.units_switch(found.unit, found.arm, found.experiment) and not is_joined(found.arm):
        doubt = (
            f"Many units have several values of {found.arm.path!r}. If those are of different experiments, "
            "set experiment to the field that tells them apart. Otherwise name the arm with --arm."
        )
        return replace(found, doubts=(*found.doubts, doubt))
    return found


def is_joined(arm: Field) -> bool:
    """Whether it is GA4's one text for the tool, the experiment and the arm."""
    return arm.name == "exp_variant_string"


def _of_tracker(shape: Shape) -> Exposures | None:
    if not (shape.tracker and shape.event):
        return None
    names = tuple(name for name in shape.tracker.exposures if name in shape.event.levels)
    rows = shape.sample.where(shape.event, names)
    arm, experiment = rows.among(shape.tracker.arms), rows.among(shape.tracker.experiments)
    return Exposures(shape, names, rows, arm, experiment, Evidence.NAMED_SO) if arm and experiment else None


def _by_fields(shape: Shape, given_arm: str | None) -> Exposures | None:
    candidates = [
        found for name, rows in shape.by_event() if (found := _candidate(shape, name, rows, given_arm))
    ]
    if named := [found for found in candidates if found.evidence == Evidence.NAMED_SO]:
        return _together(named)
    if not candidates:
        return None

    # Where outcomes carry the arm too, only some units have them, and all have the exposure.
    def reach(found: Exposures) -> float:
        return len(found.unit.levels) * (_PREFERENCE_FOR_A_NAME if found.is_named_assignment else 1)

    best, *others = sorted(candidates, key=reach, reverse=True)
    doubts = list(best.doubts)
    if others and reach(others[0]) * _PREFERENCE_FOR_A_NAME > reach(best):
        doubts.append(
            f"Both {best.names[0]!r} and {others[0].names[0]!r} carry an arm. Set exposure to the event that "
            "every unit has first, whatever its arm."
        )
    return replace(best, doubts=tuple(doubts))


def _candidate(shape: Shape, name: str, rows: Sample, given_arm: str | None) -> Exposures | None:
    """An event as the exposure, if it carries what may be an arm."""
    doubts = []
    if name == _AMPLITUDES_ASSIGNMENT:
        given_arm = given_arm or _AMPLITUDES_ASSIGNED_ARM
        doubts.append(
            f"{name!r} is sent whether or not a user sees the arm, which dilutes the effect. "
            "Have the SDK track exposures, and set exposure to them."
        )
    rows = by_experiment(rows, given_arm)
    arm = roles.field_at(rows, given_arm) if given_arm else roles.named_arm(rows)
    if arm is None and shape.tracker and shape.tracker.name == "Unleash" and not given_arm:
        arm = rows.fields.get("enabled")
        doubts.append("A flag is also off for those whom it does not target. Leave them out with where.")
    if arm is None:
        return None
    evidence = Evidence.NAMED_SO if _SHOWN.search(words_of(name)) else Evidence.CARRIES_AN_ARM
    found = Exposures(shape, (name,), rows, arm, roles.find_experiment(rows, arm), evidence, tuple(doubts))
    if given_arm or evidence == Evidence.NAMED_SO or found.is_named_assignment:
        return found
    is_arm = roles.is_surely_arm(arm, rows) and not roles.units_switch(found.unit, arm, found.experiment)
    return found if is_arm or (found.experiment and roles.find_control(arm.levels)) else None


def _together(named: Sequence[Exposures]) -> Exposures:
    """Several events that are all called exposures, such as a browser's and a server's."""
    first = named[0]
    alike = [found for found in named if _spelling_of(found) == _spelling_of(first)]
    if len(alike) == 1:
        return first
    rows = Sample([row for found in alike for row in found.sample.rows])
    arm = rows.first_of(*dict.fromkeys(found.arm.path for found in alike))
    paths = dict.fromkeys(found.experiment.path for found in alike if found.experiment)
    names = tuple(found.names[0] for found in alike)
    return replace(
        first, names=names, sample=rows, arm=arm, experiment=rows.first_of(*paths) if paths else None
    )


def _spelling_of(found: Exposures) -> tuple[bool, bool]:
    return found.experiment is None, EXPERIMENT in found.arm.path
