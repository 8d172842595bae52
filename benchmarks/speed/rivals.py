"""The Kafka peers. Each is one process for all its passes, so that the JVM's stay warm.

A peer reads requests, one JSON object a line, from the file that its argument names. For each it reads the
topic from the start, until `messages` or `seconds` are reached, and prints one JSON line: the `messages`
read, `marks` of [time, messages so far], and the moments of its `groups`.
"""

import fcntl
import json
import os
import sys
from collections.abc import Callable

from benchmarks.speed.bench import HERE, Bench
from benchmarks.speed.findings import steady_rate
from benchmarks.speed.pinned import Pinned
from benchmarks.speed.topics import PARTITIONS, Topic

STREAMS = "Kafka Streams, exactly once"
JAVA = "Plain Java consumer"
QUIX = "Quix Streams, state in a dict"
LOOP = "Per-message Python loop"
FETCHING = "Our fetching alone"
JAVA_CLASSES = {STREAMS: "Streams", JAVA: "PlainConsumer"}
SCRIPTS = {QUIX: "quix.py", LOOP: "message_loop.py"}

# A JVM gets longer passes because each restarts its client, which undoes some compiled code.
PASS_SECONDS = {STREAMS: 5, JAVA: 4, QUIX: 2, LOOP: 2, FETCHING: 3}
WARM_UP_SECONDS = {STREAMS: (10, 6), JAVA: (6, 3)}


class Rival(Pinned):
    def __init__(self, bench: Bench, name: str, command: list | None = None) -> None:
        self._bench = bench
        command = command or (
            [*bench.java, JAVA_CLASSES[name]] if name in JAVA_CLASSES else bench.python_peer(SCRIPTS[name])
        )
        low, self._requests = os.pipe()
        theirs = fcntl.fcntl(low, fcntl.F_DUPFD_CLOEXEC, 10)  # the shell that tethers it uses 3
        os.close(low)
        super().__init__(bench, name, [*command, f"/dev/fd/{theirs}"], pass_fds=[theirs])
        os.close(theirs)

    def __exit__(self, *exception) -> None:
        os.close(self._requests)
        super().__exit__(*exception)

    def rate(self, topic: Topic, check: Callable[[dict], None], settings=None, seconds=None) -> float:
        request = {
            "address": self._bench.broker,
            "topic": topic.name,
            "group": self._bench.unique(topic.name),
            "partitions": PARTITIONS,
            "messages": topic.messages,
            "seconds": seconds or PASS_SECONDS[self.name],
            "settings": settings,
        }
        answered = self.output.count("\n")
        os.write(self._requests, json.dumps(request).encode() + b"\n")
        self.wait_until(lambda: self.output.count("\n") > answered)
        answer = json.loads(self.output.splitlines()[-1])
        check(answer)
        return steady_rate(self.name, answer["marks"])


def fetching_alone(bench: Bench, topic: Topic) -> float:
    """The product's fetcher with nothing after it, which is the most that the product could reach."""
    with Rival(bench, FETCHING, [sys.executable, HERE / "peers" / "fetching.py"]) as fetcher:
        return fetcher.rate(topic, lambda answer: None)
