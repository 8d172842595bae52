"""cuped-stream init: write a config from samples of files and topics."""

import argparse
import math
from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path

import pyarrow as pa

from cuped_stream.cli.inputs.files import read_files, refuse_overwriting
from cuped_stream.cli.inputs.sampled_files import SampledFiles
from cuped_stream.cli.terminal import print_json, tell
from cuped_stream.common.atomic import replacing
from cuped_stream.common.toml_text import Lines
from cuped_stream.config import Config
from cuped_stream.config.kafka import Kafka
from cuped_stream.config.registry import Registry
from cuped_stream.config.root import kafka_section, registry_section
from cuped_stream.drafting import Hints, Part, Sample, draft_config
from cuped_stream.errors import ConfigError, InputError
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.files import read_batches, read_messages
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.wire_format import WireSettings
from cuped_stream.reading.reasons import UNREADABLE
from cuped_stream.suspicions import Excerpt, Suspicion, suspicions_of

_ROWS_READ = 2_000_000
_MESSAGES_READ = 20_000
_FILES_SAMPLED_IN_FULL = 4


def main(args: argparse.Namespace) -> None:
    if not (args.files or args.topic):
        raise ConfigError("Give a file or --topic.")
    if not args.topic and (args.registry or args.schema_file):
        raise ConfigError("--registry and --schema-file are for --topic. Remove them.")
    if args.output:
        refuse_overwriting(args.output, args.files)
        if Path(args.output).is_file() and not args.force:
            raise ConfigError(f"{args.output} exists. Choose another name, or add --force.")
    kafka, registry, parts = None, Registry(), []
    if args.topic:
        kafka = kafka_section(list(dict.fromkeys(args.topic)), args.bootstrap_servers)
        registry = registry_section(args.registry, args.schema_file)
        parts = [_of_topic(topic, kafka, registry) for topic in kafka.topics]
    parts += [_of_file(path, args) for path in args.files]
    draft = draft_config(parts, Hints(args.arm, args.control, kafka))
    for doubt in draft.doubts:
        tell(f"UNSURE: {doubt}")
    suspicions = _suspicions_of(draft.config, parts, args)
    for suspicion in suspicions:
        tell(f"{_label_of(suspicion)}: {suspicion.message} The head of the draft has the lines to set.")
    text = (_as_comments(suspicions) + draft.text + _registry_toml(registry)).encode()
    if not args.output:
        print_json([text.rstrip()])
        return
    with replacing(args.output) as stream:
        stream.write(text)
    files = "".join(f" {path}" for path in args.files)
    tell(
        f"Wrote {args.output}. Read the lines marked GUESS, then: cuped-stream check{files} -c {args.output}"
    )


def _of_file(path: str, args: argparse.Namespace) -> Part:
    alone = _with_files(args, [path])
    portion = min(_FILES_SAMPLED_IN_FULL / len(args.files), 1)
    messages = chain.from_iterable(read_files(alone, Fields(), read_messages))
    sample = Sample.of(islice(messages, math.ceil(portion * _ROWS_READ)), portion)
    # A pipe cannot be read a second time.
    rows = partial(read_files, alone, read=read_batches) if Path(path).is_file() else None
    return Part(path, sample, rows=rows)


def _of_topic(topic: str, kafka: Kafka, registry: Registry) -> Part:
    from cuped_stream.service.kafka.sampling import sample_topics

    ranges = sample_topics(kafka.model_copy(update={"topics": (topic,)}), _MESSAGES_READ)
    return Part(topic, _sample_of(topic, [sampled.values for sampled in ranges], registry), is_topic=True)


def _sample_of(topic: str, ranges: list["pa.Array"], registry: Registry) -> Sample:
    decoder = MessageDecoder(WireSettings(registry), Fields())
    sample = Sample.of(chain.from_iterable(map(decoder.as_json, ranges)))
    if sample.size:
        return sample
    # In place of a row that it cannot read, the decoder gives the reason.
    reasons = Counter(str(row) for messages in ranges for row in decoder.rows(messages[:10]))
    if reasons:
        reason, _ = reasons.most_common(1)[0]
        cause = UNREADABLE.get(reason, UNREADABLE["invalid_json"])
        raise InputError(
            f"No message of topic {topic!r} can be read: {cause}. "
            "For Avro or Protobuf, give init --registry or --schema-file."
        )
    return sample


def _suspicions_of(config: Config, parts: list[Part], args: argparse.Namespace) -> list[Suspicion]:
    """Files are read again where they can be, for a sample that has all the events of its units."""
    plan = Plan(config)
    files = SampledFiles(plan)
    with suppress(InputError):  # `check` will say what is in the way
        for _ in files.batches(_with_files(args, [part.place for part in parts if part.rows])):
            pass
    excerpts = files.excerpts()
    for place, sample, is_topic, rows in parts:
        if is_topic and place in config._source_by_topic:
            excerpts.append(Excerpt(sample.messages, config._source_by_topic[place], topic=place))
        elif not (is_topic or rows):
            excerpts.append(Excerpt(sample.messages, config._source_of_file(place), file=place))
    # A config is often committed, so it should hold nobody's id.
    return suspicions_of(plan, excerpts, shows_ids=False)


def _with_files(args: argparse.Namespace, paths: list[str]) -> argparse.Namespace:
    return argparse.Namespace(**vars(args) | {"files": paths})


def _label_of(suspicion: Suspicion) -> str:
    return "Warning" if suspicion.is_warning else "ALERT suspect_input"


def _as_comments(suspicions: list[Suspicion]) -> str:
    lines = Lines()
    for suspicion in suspicions:
        lines.paragraph(f"{_label_of(suspicion)}: {suspicion.message} Set these keys:")
        for line in suspicion.fix.split("\n"):
            lines.comment(f"    {line}".rstrip())
    return f"{lines}\n" if suspicions else ""


def _registry_toml(registry: Registry) -> str:
    """The [registry] table, without the login, which stays in the environment."""
    keys = registry.model_dump(exclude={"username", "password", "ssl_password"}, exclude_none=True)
    lines = Lines()
    lines.table("registry")
    for key, value in keys.items():
        if isinstance(value, dict):
            value = {str(schema_id): path for schema_id, path in value.items()}
        lines.put(key, value)
    return str(lines) if keys else ""
