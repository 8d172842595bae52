"""The config's sections, each with the rules that it can check alone."""

import re
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    SecretStr,
    Tag,
    field_validator,
    model_validator,
)

from cuped_stream import limits
from cuped_stream.config.values import (
    Address,
    Duration,
    Moment,
    Name,
    Names,
    Number,
    TopicName,
    Where,
    distinct,
    listed,
    parse_moment,
)
from cuped_stream.text import label_of, suggestion

Estimator = Literal["unadjusted", "full", "pooled", "split", "ols", "lin"]
Center = Literal["all", "pair"]
Means = Literal["centered", "control_fixed", "uncentered"]
VarianceKind = Literal["hybrid", "hc0", "hc1", "classical"]

# Pydantic puts a union's tag into an error's location; these are removed from it again.
FIELD_TAG, TABLE_TAG = "<field>", "<table>"


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                advice = suggestion(str(key), cls.model_fields) or f" Known: {', '.join(cls.model_fields)}."
                raise ValueError(f"unknown key {key!r}.{advice}")
        return data


def _field_or_table(value: object) -> str:
    return TABLE_TAG if isinstance(value, dict | Section) else FIELD_TAG


class Input(Section):
    kind: Literal["observations", "events"] = "observations"
    arm: Name
    experiment: Name | None = None
    unit: Name | None = None
    time: Name | None = None
    where: Where = Field(default_factory=dict)
    event: Name | None = None
    event_id: Name | None = None
    exposure: Name | None = None

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        if self.kind == "events":
            if absent := [key for key in ("unit", "time", "event", "exposure") if not getattr(self, key)]:
                raise ValueError(f'kind = "events" needs {", ".join(absent)}')
        elif stray := [key for key in ("event", "event_id", "exposure") if getattr(self, key)]:
            raise ValueError(f'{stray[0]} is for raw events; add kind = "events" or remove it')
        return self


class Aggregate(Section):
    event: Name
    aggregate: Literal["sum", "count", "any"]
    field: Name | None = None
    where: Where = Field(default_factory=dict)

    @model_validator(mode="after")
    def _field_fits_aggregate(self) -> Self:
        if self.aggregate == "sum" and self.field is None:
            raise ValueError('aggregate = "sum" needs the field to add up')
        if self.aggregate != "sum" and self.field is not None:
            raise ValueError(f'aggregate = "{self.aggregate}" reads no field; remove field, or use "sum"')
        return self


class TextCovariate(Section):
    field: Name
    levels: Annotated[Names, Field(min_length=1)]


Value = Annotated[
    Annotated[Name, Tag(FIELD_TAG)] | Annotated[Aggregate, Tag(TABLE_TAG)], Discriminator(_field_or_table)
]
Covariate = Annotated[
    Annotated[Name, Tag(FIELD_TAG)] | Annotated[TextCovariate, Tag(TABLE_TAG)], Discriminator(_field_or_table)
]


class Metric(Section):
    value: Value
    denominator: Value | None = None
    covariates: Annotated[tuple[Covariate, ...], BeforeValidator(listed)] = ()
    cap: Number | None = None
    default: Number | None = None
    better: Literal["higher", "lower"] = "higher"
    guardrail: Annotated[Number, Field(ge=0)] | None = None
    window: Duration | None = None
    pre_period: Duration | None = None

    @property
    def outcomes(self) -> tuple[str | Aggregate, ...]:
        return (self.value,) if self.denominator is None else (self.value, self.denominator)

    @property
    def covariate_count(self) -> int:
        listed_columns = sum(1 if isinstance(c, str) else len(c.levels) for c in self.covariates)
        return listed_columns + (len(self.outcomes) if self.pre_period else 0)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.covariate_count > limits.COVARIATES:
            raise ValueError(
                f"{self.covariate_count} covariates (each level counts) are over the limit of "
                f"{limits.COVARIATES}; keep those that predict the metric best"
            )
        if leaked := [outcome for outcome in self.outcomes if outcome in self.covariates]:
            raise ValueError(
                f"{leaked[0]!r} is an outcome and also in covariates, which would adjust the effect away; "
                "use a value from before the experiment"
            )
        if self.better == "higher" and (self.guardrail or 0) >= 1:
            raise ValueError("guardrail is a fraction, and 1 is a loss of everything; write 0.02 for 2%")
        return self


class Experiment(Section):
    control: Name
    arms: dict[Name, Annotated[Number, Field(ge=0)]] | None = None
    metrics: Annotated[Names, Field(min_length=1)] | None = None
    segments: Annotated[Names, Field(max_length=limits.SEGMENT_FIELDS)] = ()
    start: Moment | None = None
    end: Moment | None = None
    sampling_fraction: Annotated[float, Field(ge=0, le=1)] = 0
    target_lift: Annotated[float, Field(ge=1e-6, le=1000)] | None = None
    planned_units: Annotated[int, Field(ge=2, le=10**12)] = 20_000
    alpha: Annotated[float, Field(ge=1e-12, le=0.5)] = 0.05
    min_units: Annotated[int, Field(ge=2, le=10**12)] = 100
    estimator: Estimator = "split"
    center: Center = "all"
    means: Means = "centered"
    variance: VarianceKind = "hybrid"

    @property
    def needs_fourth_moments(self) -> bool:
        return self.variance in ("hc0", "hc1")

    @model_validator(mode="after")
    def _arms_make_sense(self) -> Self:
        if self.start and self.end and self.start >= self.end:
            raise ValueError("start must come before end")
        if self.arms is None:
            return self
        if not 2 <= len(self.arms) <= limits.ARMS:
            raise ValueError(f"arms must list between 2 and {limits.ARMS} arms, the control among them")
        distinct(tuple(self.arms))
        if label_of(self.control) not in map(label_of, self.arms):
            raise ValueError(f"control {self.control!r} is not in arms.{suggestion(self.control, self.arms)}")
        if not any(self.arms.values()):
            raise ValueError("arms needs a weight above 0")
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


def _start_from(value: object) -> Literal["earliest"] | datetime:
    try:
        return "earliest" if value == "earliest" else parse_moment(value)
    except ValueError:
        raise ValueError('write "earliest" or a time such as 2026-01-05T00:00:00Z') from None


class Kafka(Section):
    bootstrap_servers: str = "127.0.0.1:9092"
    topics: Annotated[tuple[TopicName, ...], BeforeValidator(listed), Field(min_length=1)] = ("observations",)
    name: TopicName = "cuped"
    interval: Duration = timedelta(seconds=1)
    start_from: Annotated[Literal["earliest"] | datetime, PlainValidator(_start_from)] = "earliest"
    replication_factor: Annotated[int, Field(ge=1, le=1000)] | None = None
    shuffle_partitions: Annotated[int, Field(ge=1, le=1024)] = 8
    state_dir: str | None = None
    fast_path: bool = True
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    sasl_plain_username: str | None = None
    sasl_plain_password: SecretStr | None = None
    ssl_cafile: str | None = None
    ssl_certfile: str | None = None
    ssl_keyfile: str | None = None
    ssl_password: SecretStr | None = None

    @field_validator("bootstrap_servers", mode="before")
    @classmethod
    def _join_servers(cls, value: object) -> str:
        servers = [part.strip() for item in listed(value) for part in str(item).split(",")]
        for server in servers:
            match = re.fullmatch(r"(?:[\w.-]{1,253}|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?", server, re.ASCII)
            if not match or int(match[1] or 0) > 65_535:
                raise ValueError("write HOST:PORT, with commas between several, and no scheme or password")
        if not servers:
            raise ValueError("name at least one broker, as HOST:PORT")
        return ",".join(servers)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if len(set(self.topics)) < len(self.topics):
            raise ValueError("topics names a topic twice; keep one")
        own = {f"{self.name}.{suffix}" for suffix in ("results", "shards", "rejected", "shuffle")}
        if clash := own.intersection(self.topics):
            raise ValueError(f"topics names {clash.pop()!r}, which the service writes; change name or topics")
        credentials = (self.sasl_mechanism, self.sasl_plain_username, self.sasl_plain_password)
        if self.security_protocol.startswith("SASL") and not all(credentials):
            raise ValueError("SASL needs sasl_mechanism, sasl_plain_username and sasl_plain_password")
        if any(credentials) and not self.security_protocol.startswith("SASL"):
            raise ValueError('the sasl keys need security_protocol = "SASL_SSL" or "SASL_PLAINTEXT"')
        if (self.ssl_cafile or self.ssl_certfile) and not self.security_protocol.endswith("SSL"):
            raise ValueError('the ssl keys need security_protocol = "SSL" or "SASL_SSL"')
        if self.ssl_keyfile and not self.ssl_certfile:
            raise ValueError("ssl_keyfile needs ssl_certfile")
        return self


class Http(Section):
    listen: Address = "127.0.0.1:9464"
