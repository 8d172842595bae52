"""The tracker streams through one real broker, against Kafka Streams."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.speed.answers import expect_close
from benchmarks.speed.bench import Bench
from benchmarks.speed.findings import Finding, alternate, ratio_of
from benchmarks.speed.rivals import STREAMS, Rival, fetching_alone
from benchmarks.speed.service import event_rate, on_topic, published
from benchmarks.speed.topics import PARTITIONS, Topic, loaded_topic
from benchmarks.speed.trackers import encodings
from benchmarks.speed.trackers.stream import EXPOSURE, VIEW, Stream, simulate

HERE = Path(__file__).parent
UNIT = "k events/s"
# For each, its encoding, whether every event counts, its size, and the target over Kafka Streams.
CASES = {
    "Segment's JSON": (encodings.JSON, False, 3_000_000, 3),
    "Properties inside a string": (encodings.NESTED_JSON, False, 3_000_000, 3),
    "Every event counts": (encodings.JSON, True, 1_500_000, 1.5),
    "Avro": (encodings.AVRO, False, 2_000_000, 1),
    "Protobuf": (encodings.PROTOBUF, False, 2_000_000, 1),
}


def measure(bench: Bench) -> list[Finding]:
    """Tracker events of about 900 bytes on one core; the ratio is over Kafka Streams on the same topic"""
    findings = []
    with Rival(bench, STREAMS, _peer_command(bench)) as peer:
        for name, (encoding, all_count, size, target) in bench.chosen(CASES).items():
            stream = simulate(bench.rows(size), all_count=all_count)
            with loaded_topic(bench, stream.messages(encoding)) as topic:
                settings = {"encoding": encoding.name, "countsViews": all_count}
                settings["schema"] = encoding.schema() if encoding.schema else None
                theirs = partial(peer.rate, topic, partial(_check_totals, stream), settings)
                # Later topics find all but their own decoder compiled.
                for seconds in (6,) if findings else (10, 6):
                    theirs(seconds=seconds)
                ours = partial(_our_rate, bench, topic, stream, settings["schema"])
                rates = alternate({"ours": ours, STREAMS: theirs}, bench.repeats)
                limit = [fetching_alone(bench, topic)] if len(findings) < 3 else []
            findings += [
                Finding(name, rates["ours"], UNIT, ("≥", target), ratio_of(rates["ours"], rates[STREAMS])),
                Finding(f"{name}: {STREAMS}", rates[STREAMS], UNIT),
                *([Finding(f"{name}: our fetching alone", limit, UNIT)] if limit else []),
            ]
    return findings


def _our_rate(bench: Bench, topic: Topic, stream: Stream, schema: str | None) -> float:
    config = on_topic(bench, topic.name, stream.config())
    if schema:
        path = bench.scratch / bench.unique("schema")
        path.write_text(schema)
        config["registry"] = {"schema_file": {"1": str(path)}}
    rate = event_rate(bench, config, topic)
    stream.check(published(bench, config))
    return rate


def _check_totals(stream: Stream, answer: dict) -> None:
    """The sums over the peer's store, for as much of each partition as it read."""
    totals = answer["groups"]
    expect_close(f"{STREAMS}'s count", sum(total["messages"] for total in totals), answer["messages"])
    for total in totals:
        read = stream.log.gather_every(PARTITIONS, total["partition"]).head(total["messages"])
        views = (read["event"] == VIEW).sum() if stream.counts_views else 0
        expected = [(read["event"] == EXPOSURE).sum(), read["revenue"].sum(), views]
        expect_close(f"{STREAMS}'s totals", [total["exposed"], total["revenue"], total["views"]], expected)


def _peer_command(bench: Bench) -> list:
    """Maven fetches Avro, Protobuf and protoc, and the classes for track.proto are generated."""
    folder = shutil.copytree(HERE / "java", bench.scratch / "tracker-peer")
    subprocess.run(["mvn", "--quiet", "--batch-mode"], cwd=folder, check=True, stdout=sys.stderr)
    (protoc,) = folder.glob("target/protoc-*")
    protoc.chmod(0o755)
    subprocess.run([protoc, f"--proto_path={HERE}", f"--java_out={folder}", "track.proto"], check=True)
    *java, shared = bench.java
    paths = os.pathsep.join([shared, str(folder), str(folder / "target/dependency/*")])
    subprocess.run(["javac", "-proc:none", "-nowarn", "-cp", paths, *folder.glob("*.java")], check=True)
    return [*java, paths, "TrackerStreams"]
