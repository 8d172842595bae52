"""The records that are published: the same on the results topic, from --json and over HTTP."""

from typing import Any, Literal

import msgspec

Bounds = tuple[float, float]
Verdict = Literal["better", "worse", "undecided", "unreliable"]
DecisionKind = Literal["investigate", "roll_back", "ship", "no_difference", "inconclusive", "keep_running"]
AlertKind = Literal[
    "harm",
    "sample_ratio",
    "covariate_imbalance",
    "multiple_exposures",
    "repeated_units",
    "allocation_changed",
    "uneven_loss",
    "suspect_input",
]
"""Each has a module of its name in results/alerts/."""


class Effect(msgspec.Struct, frozen=True, gc=False):
    """The arm's mean minus the control's."""

    estimate: float
    std_error: float
    ci: Bounds
    p_value: float
    anytime_ci: Bounds
    anytime_p_value: float
    adjusted_anytime_p_value: float


class Estimate(msgspec.Struct, frozen=True, gc=False):
    """A number with its standard error, its fixed-horizon interval and its anytime interval."""

    estimate: float
    std_error: float
    ci: Bounds
    anytime_ci: Bounds | None


class Variance(msgspec.Struct, frozen=True, gc=False):
    """The terms that add up to the effect's squared standard error."""

    residual: float
    multi_arm: float
    two_stage: float


class Unadjusted(msgspec.Struct, frozen=True, gc=False):
    """What the same units give without covariates."""

    effect: Estimate
    lift: Estimate | None


class Outlook(msgspec.Struct, frozen=True, gc=False):
    """The lift that could be detected now, and what the target lift still needs."""

    detectable_lift: float
    units_needed: int | None
    seconds_needed: float | None


class Forecast(msgspec.Struct, frozen=True, gc=False):
    """The outlook with CUPED and without."""

    target_lift: float | None
    adjusted: Outlook
    unadjusted: Outlook | None


class OneLook(msgspec.Struct, frozen=True, gc=False):
    """The fixed-horizon test on the guarded variance, and the lift's interval that goes with it."""

    p_value: float
    adjusted_p_value: float
    lift_ci: Bounds | None


class Posterior(msgspec.Struct, frozen=True, gc=False):
    """The lift, shrunk towards zero by what lifts usually are."""

    lift: float
    ci: Bounds
    chance_better: float


class Decision(msgspec.Struct, frozen=True, gc=False):
    """What to do with one arm, and why."""

    decision: DecisionKind
    reasons: tuple[str, ...]
    harm: bool = False
    """Whether `harm` fires for the arm. It may do so under `investigate` too."""


class Closed(msgspec.Struct, frozen=True, gc=False):
    """The same comparison over the units whose window has ended."""

    units: int
    control_units: int
    effect: Effect | None
    lift: Estimate | None
    verdict: Verdict
    one_look: OneLook | None = None


class Entries(msgspec.Struct, frozen=True, gc=False):
    """Each arm's new units over calendar time, in periods of one length."""

    seconds: int
    starts: list[int]
    """Of the periods that have any, in seconds since 1970."""
    units: dict[str, list[int]]


class _Record(msgspec.Struct, frozen=True, kw_only=True, gc=False, tag_field="type"):
    schema: int = 1
    time: str = ""
    experiment: str

    @property
    def type(self) -> str:
        return str(self.__struct_config__.tag)

    def to_json(self) -> str:
        return msgspec.json.encode(self).decode()

    def to_dict(self) -> dict[str, Any]:
        return msgspec.json.decode(self.to_json(), type=dict[str, Any])


class Comparison(_Record, frozen=True, kw_only=True, tag="comparison"):
    """One arm against the control, on one metric, overall or in one segment."""

    metric: str
    segment: dict[str, str] | None
    arm: str
    control: str
    estimator: str
    alpha: float
    better: Literal["higher", "lower"]
    status: Literal["ok", "insufficient_data"]
    reason: str | None
    verdict: Verdict
    complete: bool
    units: int
    control_units: int
    mean: float | None
    control_mean: float | None
    raw_mean: float | None
    raw_control_mean: float | None
    mean_std_error: float | None = None
    control_mean_std_error: float | None = None
    effect: Effect | None = None
    lift: Estimate | None = None
    variance: Variance | None = None
    variance_reduction: float | None = None
    unadjusted: Unadjusted | None = None
    forecast: Forecast | None = None
    open_share: float | None = None
    closed: Closed | None = None
    one_look: OneLook | None = None
    posterior: Posterior | None = None
    cap: float | None = None
    capped_share: float | None = None
    quantile: float | None = None


class SampleRatio(msgspec.Struct, frozen=True, gc=False):
    """How well the arms' sizes fit their planned shares."""

    p_value: float
    anytime_p_value: float


class Health(_Record, frozen=True, kw_only=True, tag="health"):
    """What went into one experiment, and what did not."""

    units: dict[str, int]
    planned_shares: dict[str, float] | None
    rejected: dict[str, int]
    excluded: dict[str, int]
    multiple_exposures: int
    complete: bool
    caught_up: bool
    data_since: str | None
    data_until: str | None
    sample_ratio: SampleRatio | None
    warnings: tuple[str, ...]
    final: bool = False
    late: int = 0
    unlinked_events: int = 0
    entries: Entries | None = None
    decisions: dict[str, Decision] = {}


class Alert(_Record, frozen=True, kw_only=True, tag="alert"):
    """Something that needs a person's attention, while it fires and after it has resolved."""

    kind: AlertKind
    state: Literal["firing", "resolved"]
    metric: str | None
    arm: str | None
    since: str
    message: str
    muted: bool = False
    suspect: bool = False
    fix: str | None = None
    """Lines of TOML that would mend the config."""


Record = Comparison | Health | Alert

encode_record = msgspec.json.Encoder().encode
decode_record = msgspec.json.Decoder(Record).decode


def key_of(record: Record) -> bytes:
    """The JSON array of the fields that identify a record."""
    if isinstance(record, Comparison):
        return encode_record(("comparison", record.experiment, record.metric, record.segment, record.arm))
    if isinstance(record, Alert):
        return alert_key(record.experiment, record.kind, record.metric, record.arm)
    return encode_record(("health", record.experiment))


def alert_key(experiment: str, kind: AlertKind, metric: str | None, arm: str | None) -> bytes:
    return encode_record(("alert", experiment, kind, metric, arm))
