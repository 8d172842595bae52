"""The ids by which stored facts are found."""

from cuped_stream.common.text import label_of
from cuped_stream.config import Config
from cuped_stream.ledger.facts import LINK_PREFIX, VERSIONS_PREFIX
from cuped_stream.ledger.layout import Stream
from cuped_stream.plan import ExperimentPlan
from cuped_stream.plan.fingerprints import (
    factor_definition,
    fingerprint,
    one_or_list,
    placeholder_definition,
    source_definition,
    where_definition,
)

_ORIGIN_MARK = "@"


def id_of(stream: Stream, config: Config, experiment: ExperimentPlan, generation: int) -> str:
    """A fingerprint of all that decides the stream's facts, apart from the sources."""
    fields = config.input
    definition: list[object] = [
        fields.unit,
        fields.time,
        fields.event,
        fields.event_id,
        where_definition(fields.where),
    ]
    if stream.experiment is None:
        definition += [one_or_list(sorted(stream.events)), where_definition(stream.where)]
        if stream.content != "numbers":
            definition.append(stream.content)
        if stream.times is not None:
            definition.append({"times": factor_definition(stream.times)})
        if stream.kind != "outcome":
            definition.append(fields.alias)
    else:
        exposures = one_or_list(sorted(fields.exposure_labels))
        definition += [exposures, fields.experiment, label_of(experiment.name)]
        if experiment.settings.where:
            definition.append(where_definition(experiment.settings.where))
    if fields.placeholder_ids is not None:
        definition.append(placeholder_definition(fields))
    prefix = VERSIONS_PREFIX if stream.content == "versions" else ""
    if stream.kind in ("link", "back link"):
        prefix = LINK_PREFIX
    return prefix + fingerprint(stream.kind, stream.path, definition, generation)


def origins_of(config: Config) -> dict[str, str]:
    """For each topic of a source, a fingerprint of it and of how it is read.

    The service stores that topic's facts under ids that end in it. When the source changes, those facts stop
    counting and its topic is read again, while all other facts stay as they are.
    """
    return {
        topic: fingerprint(source_definition(source), topic)
        for source in config.sources.values()
        for topic in source.topics
    }


def with_origin(stream_id: str, origin: str | None) -> str:
    return f"{stream_id}{_ORIGIN_MARK}{origin}" if origin else stream_id


def split_origin(stored_id: str) -> tuple[str, str | None]:
    stream_id, _, origin = stored_id.partition(_ORIGIN_MARK)
    return stream_id, origin or None


def without_origin(stored_id: str) -> str:
    stream_id, _ = split_origin(stored_id)
    return stream_id
