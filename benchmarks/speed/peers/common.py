"""What the Python peers share. They run in .venv-bench and speak the protocol described in rivals.py."""

import json
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

MARK_EVERY = 2000


class Welford:
    """The count, means and centered cross-products of four numbers, unrolled since loops cost Python most."""

    __slots__ = ("count", "means", "products")

    def __init__(self) -> None:
        self.count = 0
        self.means = [0.0] * 4
        self.products = [0.0] * 10

    def add(self, a: float, b: float, c: float, d: float) -> None:
        count = self.count = self.count + 1
        mean_a, mean_b, mean_c, mean_d = self.means
        a, b, c, d = a - mean_a, b - mean_b, c - mean_c, d - mean_d
        self.means = [mean_a + a / count, mean_b + b / count, mean_c + c / count, mean_d + d / count]
        weight = (count - 1) / count
        products = self.products
        products[0] += weight * a * a
        products[1] += weight * a * b
        products[2] += weight * a * c
        products[3] += weight * a * d
        products[4] += weight * b * b
        products[5] += weight * b * c
        products[6] += weight * b * d
        products[7] += weight * c * c
        products[8] += weight * c * d
        products[9] += weight * d * d


class Pass:
    """One timed reading of a topic."""

    def __init__(self, request: dict) -> None:
        self.request = request
        self.state: dict[tuple[int, str, str], Welford] = defaultdict(Welford)
        self.over = False
        self._marks: list[tuple[float, int]] = []
        self._messages = 0
        self._total = request["messages"]

    def count_message(self) -> None:
        messages = self._messages = self._messages + 1
        if messages % MARK_EVERY == 0 or messages == self._total:
            self._marks.append((time.monotonic(), messages))
            out_of_time = self._marks[-1][0] - self._marks[0][0] > self.request["seconds"]
            self.over = self.over or out_of_time or messages == self._total

    def report(self) -> dict:
        groups = [
            {"partition": partition, "experiment": experiment, "arm": arm}
            | {name: getattr(moments, name) for name in Welford.__slots__}
            for (partition, experiment, arm), moments in self.state.items()
        ]
        return {"marks": self._marks, "messages": self._messages, "groups": groups}


def serve(read: Callable[[Pass], None]) -> None:
    with Path(sys.argv[1]).open() as requests:
        for line in requests:
            current = Pass(json.loads(line))
            read(current)
            print(json.dumps(current.report()), flush=True)
