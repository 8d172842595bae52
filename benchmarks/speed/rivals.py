"""The Kafka peers. Each is one process for all its passes, so that the JVM's stay warm.

A peer reads requests, one JSON object a line, from the file that its argument names. For each it reads the
topic from the start, until `messages` or `seconds` are reached, and prints one JSON line: the `messages`
read,
`marks` of [time, messages so far], and the moments of its `groups`.
"""

import json
import os

import polars as pl

from benchmarks.speed.answers import check_moments
from benchmarks.speed.bench import Bench
from benchmarks.speed.findings import steady_rate
from benchmarks.speed.pinned import Pinned
from benchmarks.speed.topics import PARTITIONS, Topic

STREAMS = "Kafka Streams, exactly once"
JAVA = "Plain Java consumer"
QUIX = "Quix Streams, state in a dict"
LOOP = "Per-message Python loop"
JAVA_CLASSES = {STREAMS: "Streams", JAVA: "PlainConsumer"}
SCRIPTS = {QUIX: "quix.py", LOOP: "message_loop.py"}

# A JVM gets longer passes because each restarts its client, which undoes some compiled code.
PASS_SECONDS = {STREAMS: 5, JAVA: 4, QUIX: 2, LOOP: 2}
WARM_UP_SECONDS = {STREAMS: (10, 6), JAVA: (6, 3)}


class Rival(Pinned):
    def __init__(self, bench: Bench, name: str, topic: Topic, rows: pl.DataFrame) -> None:
        self._bench, self._topic, self._rows = bench, topic, rows
        command = (
            [*bench.java, JAVA_CLASSES[name]] if name in JAVA_CLASSES else bench.python_peer(SCRIPTS[name])
        )
        theirs, self._requests = os.pipe()
        super().__init__(bench, name, [*command, f"/dev/fd/{theirs}"], pass_fds=[theirs])
        os.close(theirs)

    def __exit__(self, *exception) -> None:
        os.close(self._requests)
        super().__exit__(*exception)

    def warm_up(self) -> None:
        for seconds in WARM_UP_SECONDS.get(self.name, ()):
            self._read(seconds)

    def rate(self) -> float:
        return self._read(PASS_SECONDS[self.name])

    def _read(self, seconds: float) -> float:
        request = {
            "address": self._bench.broker,
            "topic": self._topic.name,
            "group": self._bench.unique(self._topic.name),
            "partitions": PARTITIONS,
            "messages": self._topic.messages,
            "seconds": seconds,
        }
        answered = self.output.count("\n")
        os.write(self._requests, json.dumps(request).encode() + b"\n")
        self.wait_until(lambda: self.output.count("\n") > answered)
        answer = json.loads(self.output.splitlines()[-1])
        check_moments(self.name, answer["groups"], self._rows, answer["messages"])
        return steady_rate(self.name, answer["marks"])
