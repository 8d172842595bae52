"""cuped-stream init: write a config from a sample of a file or a topic."""

import argparse
from collections import Counter
from functools import partial
from itertools import chain, islice
from pathlib import Path

import pyarrow as pa

from cuped_stream.cli.inputs.files import read_files, refuse_overwriting
from cuped_stream.cli.terminal import print_json, tell
from cuped_stream.common.atomic import replacing
from cuped_stream.common.toml_text import Lines
from cuped_stream.config.registry import Registry
from cuped_stream.config.root import kafka_section, registry_section
from cuped_stream.drafting import Hints, Sample, draft_config
from cuped_stream.errors import ConfigError, InputError
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.files import read_batches, read_messages
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.wire_format import WireSettings
from cuped_stream.reading.reasons import UNREADABLE

_ROWS_READ = 2_000_000
_MESSAGES_READ = 20_000


def main(args: argparse.Namespace) -> None:
    if bool(args.files) == bool(args.topic):
        raise ConfigError("Give either a file or --topic.")
    if args.files and (args.registry or args.schema_file):
        raise ConfigError("--registry and --schema-file are for --topic. Remove them.")
    if args.output:
        refuse_overwriting(args.output, args.files)
        if Path(args.output).is_file() and not args.force:
            raise ConfigError(f"{args.output} exists. Choose another name, or add --force.")
    registry = Registry()
    if args.topic:
        from cuped_stream.service.kafka.sampling import sample_topics

        kafka = kafka_section(args.topic, args.bootstrap_servers)
        registry = registry_section(args.registry, args.schema_file)
        sample = _sample_of([sampled.values for sampled in sample_topics(kafka, _MESSAGES_READ)], registry)
        hints = Hints(f"topic {args.topic}", args.arm, args.control, kafka)
    else:
        messages = chain.from_iterable(read_files(args, Fields(), read_messages))
        sample = Sample.of(islice(messages, _ROWS_READ))
        # A pipe cannot be read a second time.
        can_read_again = all(Path(path).is_file() for path in args.files)
        rows = partial(read_files, args, read=read_batches) if can_read_again else None
        hints = Hints(", ".join(Path(path).name for path in args.files), args.arm, args.control, rows=rows)
    text = (draft_config(sample, hints) + _registry_toml(registry)).encode()
    if not args.output:
        print_json([text.rstrip()])
        return
    with replacing(args.output) as stream:
        stream.write(text)
    files = "".join(f" {path}" for path in args.files)
    tell(
        f"Wrote {args.output}. Read the lines marked GUESS, then: cuped-stream check{files} -c {args.output}"
    )


def _sample_of(ranges: list["pa.Array"], registry: Registry) -> Sample:
    decoder = MessageDecoder(WireSettings(registry), Fields())
    sample = Sample.of(chain.from_iterable(map(decoder.as_json, ranges)))
    if sample.size:
        return sample
    # In place of a row that it cannot read, the decoder gives the reason.
    reasons = Counter(str(row) for messages in ranges for row in decoder.rows(messages[:10]))
    if reasons:
        reason, _ = reasons.most_common(1)[0]
        raise InputError(
            f"No message of the topic can be read: {UNREADABLE.get(reason, UNREADABLE['invalid_json'])}. "
            "For Avro or Protobuf, give init --registry or --schema-file."
        )
    return sample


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
