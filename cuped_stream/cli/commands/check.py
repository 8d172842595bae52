"""cuped-stream check: try a config against the broker and real messages."""

import argparse
from collections.abc import Iterator
from dataclasses import replace

from rich.text import Text

from cuped_stream.cli.inputs.config import discovered_in_files, load_config
from cuped_stream.cli.inputs.sampled_files import SampledFiles
from cuped_stream.cli.inputs.trial import Finding, Trial
from cuped_stream.cli.output.alerts import lines_to_paste
from cuped_stream.cli.terminal import console, counted
from cuped_stream.common.text import printable
from cuped_stream.config import Config
from cuped_stream.errors import InputError
from cuped_stream.folding.discovery import fields_for_discovery, with_discovered
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.wire_format import WireSettings
from cuped_stream.service.inspecting import sift
from cuped_stream.service.kafka.access import examine_access
from cuped_stream.service.kafka.sampling import SampledTopic, sample_each_topic
from cuped_stream.suspicions import Excerpt

_STYLES = {"ok": "green", "note": "yellow", "PROBLEM": "bold red"}


def main(args: argparse.Namespace) -> int:
    config = load_config(args)
    findings = _on_files(args, config) if args.files else _on_topics(args, config)
    output = console()
    problems = 0
    for level, text in findings:
        if level == "fix":
            output.print(lines_to_paste(text), crop=False)
        else:
            output.print(Text.assemble((f"{level:<9}", _STYLES[level]), printable(text)), soft_wrap=True)
        if level == "PROBLEM":
            problems += 1
    output.print(f"\nFound {counted(problems, 'problem')}." if problems else "\nThe config is ready to use.")
    return 1 if problems else 0


def _on_topics(args: argparse.Namespace, config: Config) -> Iterator[Finding]:
    yield from examine_access(config)
    topics = list(sample_each_topic(config.kafka, list(config._source_by_topic), args.sample))
    if config.discover:
        notes: list[str] = []
        config = with_discovered(
            config, [_for_discovery(config, sampled) for sampled in topics], notes.append
        )
        yield from (("note", text) for text in notes)
    plan = Plan(config)
    trial = Trial(plan)
    excerpts: list[Excerpt] = []
    for sampled in topics:
        batch, excerpt = sift(plan, sampled)
        trial.add(batch)
        excerpts.append(excerpt)
    for name, source in config.sources.items():
        if not source.topics:
            yield "note", f"Source {name!r} has no topics, so the service does not read it."
        elif not trial.has_read(name):
            yield "PROBLEM", f"Source {name!r} has no messages. Send some, and check again."
    yield from trial.findings(excerpts)


def _for_discovery(config: Config, sampled: SampledTopic) -> Batch:
    source = config._source_by_topic[sampled.topic]
    decoder = MessageDecoder(WireSettings.of(config), fields_for_discovery(config, source))
    return replace(decoder.decode(sampled.values), source=source)


def _on_files(args: argparse.Namespace, config: Config) -> Iterator[Finding]:
    """They are read just as `analyze` reads them, so whatever stops that stops this."""
    plan = Plan(discovered_in_files(args, config))
    trial, files = Trial(plan), SampledFiles(plan, every_column=True)
    try:
        for batch in files.batches(args):
            trial.add(batch)
    except InputError as error:
        yield "PROBLEM", str(error)
        return
    matched = set(map(config._source_of_file, args.files))
    for name, source in config.sources.items():
        if not source.files:
            yield "note", f"Source {name!r} has no files, so it is not tried."
        elif name not in matched:
            patterns = ", ".join(map(repr, source.files))
            yield "PROBLEM", f"Source {name!r} matches none of these files. Name one that fits {patterns}."
        elif not trial.has_read(name):
            yield "PROBLEM", f"Source {name!r} has no rows. Export its files again."
    yield from trial.findings(files.excerpts())
