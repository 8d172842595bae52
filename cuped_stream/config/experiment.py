"""An [experiments.NAME] section."""

from collections.abc import Iterable
from datetime import datetime
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from cuped_stream import limits
from cuped_stream.common.text import label_of, suggestion
from cuped_stream.config.filters import Where
from cuped_stream.config.section import Section
from cuped_stream.config.values import (
    FieldName,
    FieldNames,
    Moment,
    Name,
    Names,
    Number,
    distinct,
    listed,
)
from cuped_stream.records import AlertKind

Estimator = Literal["unadjusted", "full", "pooled", "split", "ols", "lin"]


Center = Literal["all", "pair"]


Means = Literal["centered", "control_fixed", "uncentered"]


VarianceKind = Literal["hybrid", "hc0", "hc1", "classical"]


Weights = dict[Name, Annotated[Number, Field(ge=0)]]


class Phase(Section):
    """A period with fixed weights. It lasts until the next one starts."""

    start: Moment
    arms: Annotated[Weights, Field(min_length=1)]

    @model_validator(mode="after")
    def _has_a_weight(self) -> Self:
        _check_weights(self.arms)
        return self


class Outage(Section):
    """A period that is treated as if nothing had been logged."""

    start: Moment
    end: Moment

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.start >= self.end:
            raise ValueError("start must come before end")
        return self


def _check_weights(arms: Weights) -> None:
    distinct(tuple(arms))
    if not any(arms.values()):
        raise ValueError("arms needs a weight above 0")


def _spelled(moment: datetime) -> str:
    return moment.isoformat().replace("+00:00", "Z")


class Experiment(Section):
    """One experiment's arms, its period and its statistical settings."""

    control: Name
    arms: Weights | None = None
    phases: Annotated[tuple[Phase, ...], BeforeValidator(listed), Field(max_length=limits.PHASES)] = ()
    where: Where = Field(default_factory=dict)
    strata: FieldName | None = None
    sticky: bool = True
    skip: Annotated[tuple[Outage, ...], BeforeValidator(listed), Field(max_length=limits.PHASES)] = ()
    sample_ratio_tolerance: Annotated[float, Field(ge=0, le=0.5)] = 0
    mute: Annotated[tuple[AlertKind, ...], BeforeValidator(listed)] = ()
    metrics: Annotated[Names, Field(min_length=1)] | None = None
    segments: Annotated[FieldNames, Field(max_length=limits.SEGMENT_FIELDS)] = ()
    goals: Names | None = None
    start: Moment | None = None
    end: Moment | None = None
    sampling_fraction: Annotated[float, Field(ge=0, le=1)] = 0
    target_lift: Annotated[float, Field(ge=1e-6, le=1000)] | None = None
    planned_units: Annotated[int, Field(ge=2, le=10**12)] = 20_000
    alpha: Annotated[float, Field(ge=1e-12, le=0.5)] = 0.05
    min_units: Annotated[int, Field(ge=2, le=10**12)] = 100
    inference: Literal["anytime", "fixed"] = "anytime"
    prior: Annotated[float, Field(ge=1e-6, le=1000)] | None = None
    estimator: Estimator = "split"
    center: Center = "all"
    means: Means = "centered"
    variance: VarianceKind = "hybrid"

    @property
    def needs_fourth_moments(self) -> bool:
        return self.variance in ("hc0", "hc1")

    @property
    def takes_one_look(self) -> bool:
        return self.inference == "fixed"

    @property
    def is_stratified(self) -> bool:
        return len(self.phases) > 1 or self.strata is not None

    @property
    def needs_time(self) -> bool:
        return bool(self.start or self.end or self.phases or self.skip)

    @property
    def first_moment(self) -> datetime | None:
        """The later of `start` and the first phase's start, of those that are set."""
        if not self.phases:
            return self.start
        first_phase = self.phases[0].start
        return first_phase if self.start is None else max(self.start, first_phase)

    @property
    def weights_by_phase(self) -> list[Weights]:
        """Each phase's weights, where `arms` counts as one phase. Empty if no weights are planned."""
        if self.phases:
            return [phase.arms for phase in self.phases]
        return [self.arms] if self.arms else []

    def goals_among(self, metrics: Iterable[str]) -> tuple[str, ...]:
        """The goals that are named, or else the first metric."""
        return tuple(metrics)[:1] if self.goals is None else self.goals

    @field_validator("phases")
    @classmethod
    def _phases_are_in_order(cls, phases: tuple[Phase, ...]) -> tuple[Phase, ...]:
        for index, (earlier, phase) in enumerate(pairwise(phases), 1):
            if phase.start <= earlier.start:
                raise PydanticCustomError(
                    "phase_order",
                    f"phase {index + 1} starts at {_spelled(phase.start)}, "
                    f"not after phase {index} at {_spelled(earlier.start)}. "
                    "Each phase ends where the next begins, so list them in order, each with a later start",
                    {"index": index},
                )
        return phases

    @model_validator(mode="after")
    def _arms_make_sense(self) -> Self:
        if self.end and self.first_moment and self.first_moment >= self.end:
            raise ValueError("start must come before end")
        if self.phases and self.arms is not None:
            raise ValueError("each of the phases has its own arms; remove arms")
        if self.arms is None and not self.phases:
            return self
        arms = {label_of(arm): arm for weights in self.weights_by_phase for arm in weights}
        if self.arms:
            _check_weights(self.arms)
        if not 2 <= len(arms) <= limits.ARMS:
            raise ValueError(f"arms must list between 2 and {limits.ARMS} arms, the control among them")
        if label_of(self.control) not in arms:
            raise ValueError(
                f"control {self.control!r} is not in arms.{suggestion(self.control, arms.values())}"
            )
        return self

    @model_validator(mode="after")
    def _strata_make_sense(self) -> Self:
        if self.is_stratified and self.estimator not in ("split", "unadjusted"):
            raise ValueError(
                f'estimator = "{self.estimator}" does not work within phases or strata; use "split"'
            )
        if self.is_stratified and self.means != "centered":
            raise ValueError(f'means = "{self.means}" does not work within phases or strata; use "centered"')
        if not (self.sticky or self.phases):
            raise ValueError("sticky = false ends each unit with its phase; list the phases, or remove it")
        if "harm" in self.mute:
            raise ValueError("mute: harm cannot be muted; widen the metric's guardrail, or remove it")
        return self

    @model_validator(mode="after")
    def _method_makes_sense(self) -> Self:
        if self.center == "pair" and self.estimator != "split":
            raise ValueError(
                f'center = "pair" needs estimator = "split": "{self.estimator}" is defined over all arms'
            )
        if self.variance != "hybrid" and self.estimator not in ("ols", "lin"):
            raise ValueError(
                f'variance = "{self.variance}" is a regression\'s variance, and "{self.estimator}" is no '
                'regression; use estimator = "ols" or "lin", or remove variance'
            )
        if self.means != "centered" and self.estimator == "unadjusted":
            raise ValueError(f'means = "{self.means}" moves an adjustment that "unadjusted" does not make')
        if self.means == "uncentered" and self.target_lift:
            raise ValueError('means = "uncentered" shifts the means, so there is no lift for target_lift')
        return self
