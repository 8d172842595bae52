"""A filter on a time picks the same rows in every format. The reference is Python's own comparison."""

import csv
import json
from datetime import UTC, datetime, timedelta

import fastavro
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cuped_stream import Config
from cuped_stream.plan import Plan
from cuped_stream.reading.files import FileOptions, read_batches, read_messages
from cuped_stream.reading.messages.decoder import text_decoder
from tests.support.decoding import binary, record

MOMENTS = [*(datetime(2026, 1, 13, tzinfo=UTC) + timedelta(days=day) for day in range(8)), None]
FIRST, END = MOMENTS[2], MOMENTS[6]
EXPECTED = [moment is not None and FIRST <= moment < END for moment in MOMENTS]
TEXTS = {
    "iso": lambda moment: (moment + timedelta(hours=9)).strftime("%Y-%m-%dT%H:%M+09:00"),
    "milliseconds": lambda moment: int(moment.timestamp()) * 1000,
    "day first": lambda moment: moment.strftime("%d/%m/%Y"),
}
NATIVE = {"moment": lambda moment: moment.replace(tzinfo=None), "date": datetime.date}


def write_csv(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([rows[0].keys(), *(row.values() for row in rows)])


def write_jsonl(path, rows):
    path.write_text("\n".join(map(json.dumps, rows)))


def write_parquet(path, rows):
    pq.write_table(pa.Table.from_pylist(rows), path)


def write_xlsx(path, rows):
    book = openpyxl.Workbook()
    for cells in (rows[0].keys(), *(row.values() for row in rows)):
        book.active.append(list(cells))
    book.save(path)


def write_avro(path, rows):
    is_moment = isinstance(rows[0]["joined"], datetime)
    kind = ("long", "local-timestamp-micros") if is_moment else ("int", "date")
    joined = ["null", {"type": kind[0], "logicalType": kind[1]}]
    with path.open("wb") as file:
        fastavro.writer(file, record("Row", arm="string", y="int", joined=joined), rows)


CASES = [
    *((write, spelling) for write in (write_csv, write_jsonl, write_parquet) for spelling in TEXTS),
    *((write, spelling) for write in (write_parquet, write_xlsx, write_avro) for spelling in NATIVE),
]


@pytest.mark.parametrize("as_text_too", [{}, {"exists": True}], ids=["time", "time and text"])
@pytest.mark.parametrize(("write", "spelling"), CASES)
def test_in_a_file_and_in_the_messages_made_of_it(write, spelling, as_text_too, tmp_path):
    spell, path = (TEXTS | NATIVE)[spelling], tmp_path / write.__name__.replace("_", ".")
    write(path, [{"arm": "a", "y": 1, "joined": moment and spell(moment)} for moment in MOMENTS])
    source = {"arm": "arm", "where": {"joined": {"ge": FIRST.date(), "lt": END} | as_text_too}}
    config = {"input": source, "metrics": {"m": {"value": "y"}}, "experiments": {"x": {"control": "a"}}}
    plan = Plan(Config.from_dict(config))
    (from_file,) = read_batches(str(path), plan.fields, FileOptions())
    (messages,) = read_messages(str(path), plan.fields, FileOptions())
    for batch in (from_file, text_decoder(plan.fields).decode(binary(messages))):
        assert batch.matches(plan.input.where).tolist() == EXPECTED
