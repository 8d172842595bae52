"""cuped-stream init"""

import argparse
from itertools import chain, islice
from pathlib import Path

from cuped_stream.cli.inputs import add_files
from cuped_stream.errors import ConfigError

_ROWS_READ = 2_000_000
_MESSAGES_READ = 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_files(parser, required=False)
    parser.add_argument("--topic", metavar="NAME", help="sample this topic, not a file")
    parser.add_argument("--bootstrap-servers", metavar="HOST:PORT", help="default: 127.0.0.1:9092")
    parser.add_argument("--arm", metavar="FIELD", help="the field with the arm, if the guess is wrong")
    parser.add_argument("--control", metavar="NAME", help="the control arm, if the guess is wrong")
    parser.add_argument("-o", "--output", metavar="FILE", help="default: standard output")
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")


def main(args: argparse.Namespace) -> None:
    from cuped_stream.atomic import replacing
    from cuped_stream.cli.folding import read_files
    from cuped_stream.cli.options import refuse_overwriting
    from cuped_stream.cli.terminal import print_json, tell
    from cuped_stream.config.root import kafka_section
    from cuped_stream.drafting import Hints, Sample, draft_config
    from cuped_stream.reading.batch import Fields
    from cuped_stream.reading.files import read_messages

    if bool(args.files) == bool(args.topic):
        raise ConfigError("Give either a file or --topic.")
    if args.output:
        refuse_overwriting(args.output, args.files)
        if Path(args.output).is_file() and not args.force:
            raise ConfigError(f"{args.output} exists. Choose another name, or add --force.")
    if args.topic:
        from cuped_stream.service.sampling import sample_topics

        kafka = kafka_section(args.topic, args.bootstrap_servers)
        stretches = sample_topics(kafka, _MESSAGES_READ)
        sample = Sample.of(text for stretch in stretches for text in stretch.values.to_pylist() if text)
        hints = Hints(f"topic {args.topic}", args.arm, args.control, kafka)
    else:
        sample = Sample.of(islice(chain.from_iterable(read_files(args, Fields(), read_messages)), _ROWS_READ))
        hints = Hints(", ".join(Path(path).name for path in args.files), args.arm, args.control)
    text = draft_config(sample, hints).encode()
    if not args.output:
        print_json([text.rstrip()])
        return
    with replacing(args.output) as stream:
        stream.write(text)
    files = "".join(f" {path}" for path in args.files)
    tell(
        f"Wrote {args.output}. Read the lines marked GUESS, then: cuped-stream check{files} -c {args.output}"
    )
