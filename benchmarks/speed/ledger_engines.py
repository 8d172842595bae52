"""Storage engines on a ledger's work. It needs `pip install lmdb rocksdict`, and takes the number of facts.

Facts of random units come in batches. After each of the last ten, all facts of the units that it touched
are read back into columns. Each engine is driven through its bulk interface, with no syncing.
"""

import sys
import tempfile
import time
from pathlib import Path

import duckdb
import lmdb
import numpy as np
import pyarrow as pa
import rocksdict

from cuped_stream.ledger.fact_store import FactStore
from cuped_stream.ledger.facts import DTYPES, Facts
from cuped_stream.reading.columns.ids import scramble

BATCH, READS, FACTS_A_UNIT = 20_000, 10, 10
NAMES = ("unit", "time", "id", "stream", "value")
ROW = np.dtype(list(zip(NAMES, DTYPES, strict=True)))


def rows_of(facts: Facts) -> list[bytes]:
    return np.rec.fromarrays(facts.columns, dtype=ROW).view(f"V{ROW.itemsize}").tolist()


class MappedArrowRuns:
    def __init__(self, folder: Path) -> None:
        self._store = FactStore(folder)
        self.add = self._store.add

    def read(self, units: np.ndarray) -> int:
        return sum(len(facts) for *_, facts in self._store.facts_of(units))


class DuckDB:
    def __init__(self, folder: Path) -> None:
        self._database = duckdb.connect(folder / "facts", config={"threads": 1, "memory_limit": "256MB"})
        self._database.sql(
            "CREATE TABLE facts (unit UBIGINT, time INT8, id UBIGINT, stream INT, value FLOAT8)"
        )

    def add(self, facts: Facts) -> None:
        self._database.from_arrow(pa.table(list(facts.columns), NAMES)).insert_into("facts")

    def read(self, units: np.ndarray) -> int:
        self._database.register("touched", pa.table({"unit": units}))
        return len(self._database.sql("FROM facts SEMI JOIN touched USING (unit)").fetchnumpy()["unit"])


class LMDB:
    def __init__(self, folder: Path) -> None:
        self._database = lmdb.open(str(folder), map_size=1 << 36, max_dbs=1, sync=False, writemap=True)
        self._facts = self._database.open_db(b"facts", dupsort=True, dupfixed=True, integerkey=True)

    def add(self, facts: Facts) -> None:
        facts = facts[np.argsort(facts.unit)]
        with self._database.begin(self._facts, write=True) as transaction:
            transaction.cursor().putmulti(zip(facts.unit.view("V8").tolist(), rows_of(facts), strict=True))

    def read(self, units: np.ndarray) -> int:
        with self._database.begin(self._facts) as transaction:
            keys = units.view("V8").tolist()
            found = transaction.cursor().getmulti(keys, True, dupfixed_bytes=ROW.itemsize, keyfixed=True)
        return len(found) // (8 + ROW.itemsize)


class RocksDB:
    """Its Python binding has no merge operator, so a unit's facts are one value that is read and extended."""

    def __init__(self, folder: Path) -> None:
        self._database = rocksdict.Rdict(str(folder), rocksdict.Options(raw_mode=True))

    def add(self, facts: Facts) -> None:
        keys, batch = facts.unit.view("V8").tolist(), rocksdict.WriteBatch(raw_mode=True)
        values = dict(zip(keys, self._database.get(keys), strict=True))
        for key, row in zip(keys, rows_of(facts), strict=True):
            values[key] = (values[key] or b"") + row
        for key, value in values.items():
            batch.put(key, value)
        self._database.write(batch)

    def read(self, units: np.ndarray) -> int:
        return len(np.frombuffer(b"".join(self._database.get(units.view("V8").tolist())), ROW))


def measure(engine, count: int) -> tuple[float, float, int]:
    """Returns the µs to add a fact, the µs to read its unit back, and the number of facts that were read."""
    random = np.random.default_rng(1)
    adding = reading = 0.0
    found = 0
    for start in range(0, count, BATCH):
        units = scramble(random.integers(count // FACTS_A_UNIT, size=BATCH, dtype=np.uint64))
        times = np.arange(start, start + BATCH)
        ids, streams = scramble(times.astype(np.uint64)), np.zeros(BATCH, np.int32)
        facts, touched = Facts(units, times, ids, streams, random.random(BATCH)), np.unique(units)
        started = time.process_time()
        engine.add(facts)
        added = time.process_time()
        adding += added - started
        if start >= count - READS * BATCH:
            found += engine.read(touched)
            reading += time.process_time() - added
    return adding / count * 1e6, reading / (READS * BATCH) * 1e6, found


def main(count: str = "4000000") -> None:
    print("| Engine | Adding a fact, µs of CPU | Reading its unit back |\n|---|---|---|")
    totals = set()
    for engine in (MappedArrowRuns, DuckDB, LMDB, RocksDB):
        with tempfile.TemporaryDirectory(prefix="cuped-bench-") as folder:
            adding, reading, found = measure(engine(Path(folder)), int(count))
        print(f"| {engine.__name__} | {adding:.2f} | {reading:.2f} |", flush=True)
        totals.add(found)
    assert len(totals) == 1, "the engines found different facts"


main(*sys.argv[1:])
