"""What is known of each tracker's messages. docs/trackers.md says where that knowledge comes from."""

import re
from typing import NamedTuple

from cuped_stream.drafting.flattening import EVALUATION
from cuped_stream.drafting.sample import Sample
from cuped_stream.errors import InputError


class Tracker(NamedTuple):
    """The paths that may play each part, the best first."""

    name: str
    units: tuple[str, ...]
    times: tuple[str, ...]
    events: tuple[str, ...]
    event_ids: tuple[str, ...] = ()
    marks: tuple[str, ...] = ("",)
    """Some path starts with one of these, where the other names are too common to tell."""
    exposures: tuple[str, ...] = ()
    """The names of its own events for a flag that was shown. `experiments` and `arms` are their paths."""
    experiments: tuple[str, ...] = ()
    arms: tuple[str, ...] = ()
    custom: tuple[str, str] | None = None
    """An event that stands for all of the user's own, and the path that tells those apart."""


TRACKERS = (
    Tracker(
        "RudderStack",
        ("userId", "anonymousId"),
        ("timestamp", "originalTimestamp"),
        ("event",),
        ("messageId",),
        marks=("rudderId",),
    ),
    Tracker(
        "Segment", ("userId", "anonymousId"), ("timestamp",), ("event",), ("messageId",), marks=("messageId",)
    ),
    Tracker("GA4", ("user_pseudo_id", "user_id"), ("event_timestamp",), ("event_name",)),
    Tracker(
        "Amplitude",
        ("user_id", "device_id"),
        ("event_time", "time"),
        ("event_type",),
        ("$insert_id", "insert_id", "uuid"),
        marks=("amplitude_id", "event_properties."),
        exposures=("$exposure", "[Experiment] Exposure"),
        experiments=("event_properties.flag_key", "event_properties.[Experiment] Flag Key"),
        arms=("event_properties.variant", "event_properties.[Experiment] Variant"),
    ),
    Tracker(
        "Mixpanel",
        ("properties.distinct_id", "properties.$device_id"),
        ("properties.time",),
        ("event",),
        ("properties.$insert_id",),
        marks=("properties.distinct_id",),
        exposures=("$experiment_started",),
        experiments=("properties.Experiment name",),
        arms=("properties.Variant name",),
    ),
    Tracker(
        "PostHog",
        ("distinct_id", "properties.$device_id"),
        ("timestamp",),
        ("event",),
        ("uuid",),
        marks=("distinct_id",),
        exposures=("$feature_flag_called",),
        experiments=("properties.$feature_flag",),
        arms=("properties.$feature_flag_response",),
    ),
    Tracker(
        "Snowplow",
        ("user_id", "domain_userid"),
        ("derived_tstamp", "collector_tstamp"),
        ("event_name", "se_action", "event"),
        ("event_id",),
    ),
    Tracker(
        "LaunchDarkly",
        ("context.key", "context.user.key", "contextKeys.user", "userKey"),
        ("creationDate",),
        ("kind",),
        exposures=("feature",),
        experiments=("key",),
        arms=("value", "variation"),
        custom=("custom", "key"),
    ),
    Tracker(
        "Statsig",
        ("user.userID", "user.customIDs.stableID"),
        ("time",),
        ("eventName",),
        exposures=("statsig::config_exposure", "statsig::gate_exposure", "statsig::layer_exposure"),
        experiments=("metadata.allocatedExperiment", "metadata.config", "metadata.gate"),
        arms=("metadata.gateValue", "metadata.ruleID"),
    ),
    Tracker(
        "Unleash",
        ("context.userId", "context.sessionId"),
        ("context.currentTime", "timestamp", "time"),
        ("eventType", "event_type"),
        ("eventId", "event_id"),
        marks=("featureName", "feature_name"),
        exposures=("getVariant", "variant"),
        experiments=("featureName", "feature_name"),
        arms=("variant",),
    ),
    Tracker(
        "OpenTelemetry",
        (f"events{EVALUATION}.attributes.feature_flag.context.id",),
        ("start_time", "startTimeUnixNano"),
        (f"events{EVALUATION}.name",),
    ),
)

# Each is a path that gives the format away, and what to do about it.
_UNREADABLE = {
    r"resource_?([sS]pans|[lL]ogs)\.0\..*": "OTLP's batches, with many spans or records in each. "
    "Send one span or log record in each message",
    r"batch\.0\.(event|type)|events\.0\.(event_type|eventName)": "a tracker's batches. "
    "Send one event in each message",
    r"(data\.0\.)?(ue_px|se_ac|duid)": "what Snowplow's trackers send. Read the enriched topic",
}


def refuse_unreadable(sample: Sample, place: str) -> None:
    for pattern, advice in _UNREADABLE.items():
        if any(re.fullmatch(pattern, path) for path in sample.fields):
            raise InputError(f"The messages of {place} are {advice}.")
