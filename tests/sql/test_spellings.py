"""One table of spellings: each is the same name, number and time to a database as it is to the service."""

import math
import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

import duckdb
import pyarrow as pa
import pytest

from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.sql.dialects import DuckDB, PostgreSQL

TIMES = """\
2026-01-05|2026-01-05 UTC|2026-01-05 10|2026-01-05T10:00|2026-01-05T1000|2026-01-05T100001|2026-01-05 10:00:00
2026-01-05 10:00:00 +00:00|2026-01-05t10:00:00z|2026-01-05 10:00:00 utc|2026-01-05 10:00:00 Z|2026-01-05T10Z
2026-01-05T10:00+09|2026-01-05T10:00:00-0330|2026-01-05T10:00:00-03:30|2026-01-05T10:00:00+23:59
2026-01-05T10:00:00.5|2026-01-05T10:00:00,25Z|2026-01-05T10:00:00.9999999+01:00|2026-01-05 10:00:00+01:00 UTC
2024-02-29|2000-02-29|1969-12-31T23:59:59.5Z|2026-02-29|1900-02-29|2026-04-31|2026-13-01|0000-01-01
2026-01-05T25:00|2026-01-05T10:60|2026-01-05T10:00:61|2026-01-05T10:00+24:00|2026-01-05T10:0000|2026-01-05Z
2026-01-05 10:00 PM|2026-01-05T10.5|2026-1-5|05/01/2026|20260105|99999999|100000000|1767607200|1767607200.25
1767607200000|1767607200000000|1767607200000000000|1.7676072e15|+1767607200|-1767607200|1e20|infinity"""
OTHERS = (
    "a|A|007|1|1.0|-1.00|-0.0|1.50|+1|.5|5.|1e3|1E+0003|1e-9999|1e61|1e999|1,5|1_000|0x10"
    "|NaN|nan|inf|TRUE|Yes|f"
)
SPELLINGS = {
    "text": [
        *TIMES.replace("\n", "|").split("|"),
        *OTHERS.split("|"),
        "",
        " ",
        "\t5\xa0",
        "e\u0301",
        "é",
        "５",
    ],
    "float8": [
        *(0.0, -0.0, 1.0, 0.1, -2.5, 1e-5, 1e15, 1e61, math.nan, math.inf, -math.inf),
        *(1767607200.5, 1767607200e3, 1767607200e6, 1767607200e9),
    ],
    "bigint": [0, -7, 20260105, 1767607200, 1767607200 * 10**9],
    "decimal(12, 2)": [Decimal("7.90"), Decimal("7.00"), Decimal("1767607200.50")],
    "boolean": [True, False],
    "date": [date(2026, 1, 5)],
}
INSTANTS = {
    "timestamp": datetime(2026, 1, 5, 10, 0, 0, 5),
    "timestamptz": datetime(2026, 1, 5, 10, tzinfo=UTC),
}


class Reading(NamedTuple):
    label: str | None
    number: float | None
    is_absent: bool
    instant: int | None


@pytest.fixture(params=["duckdb", "postgresql"])
def database(request):
    """A connection, its dialect and its sign for a parameter."""
    if request.param == "duckdb":
        with duckdb.connect() as connection:
            yield connection, DuckDB(), "?"
    else:
        yield request.getfixturevalue("postgres"), PostgreSQL(), "%s"


def load(database, kind, values):
    connection, dialect, sign = database
    connection.execute("SET TimeZone = 'America/St_Johns'; DROP TABLE IF EXISTS spelled")
    connection.execute(f"CREATE TABLE spelled (place integer, v {kind})")
    for place, value in enumerate(values):  # as text, since DuckDB's client turns a NaN into a null
        connection.execute(
            f"INSERT INTO spelled VALUES ({place}, {sign})", [None if value is None else str(value)]
        )
    return f"(SELECT place, {dialect.text('v')} AS t FROM spelled OFFSET 0) AS texts"


def read_by_database(database, kind, values):
    connection, dialect, _ = database
    readings = f"{dialect.label('t')}, {dialect.number('t')}, t IS NULL, {dialect.instant('t')}"
    query = f"SELECT {readings} FROM {load(database, kind, values)} ORDER BY place"
    return [Reading(*row) for row in connection.execute(query).fetchall()]


def read_by_service(value):
    column = Column(pa.array([value]))
    (code,) = column.labels.codes
    (number,) = column.usable_numbers
    (instant,) = column.times
    return Reading(
        label=None if code == -1 else column.labels.names[code],
        number=None if math.isnan(number) else number,
        is_absent=column.numbers.absent is not None,
        instant=None if instant == NO_TIME else instant,
    )


@pytest.mark.parametrize("kind", SPELLINGS)
def test_a_value_means_the_same(database, kind):
    values = [*SPELLINGS[kind], None]
    for value, found in zip(values, read_by_database(database, kind, values), strict=True):
        expected = read_by_service(value)
        if value == 1e61:  # A float past 2**64 is no id. As a name, PostgreSQL rounds its digits.
            expected = expected._replace(label=found.label)
        assert found == expected, value


@pytest.mark.parametrize("kind", INSTANTS)
def test_a_typed_time_is_the_same_instant(database, kind):
    (found,) = read_by_database(database, kind, [INSTANTS[kind]])
    assert found.instant == read_by_service(INSTANTS[kind]).instant


def test_damaged_times_mean_the_same(database):
    generator = random.Random(0)
    values = []
    for _ in range(300):
        moment = datetime(1950, 1, 1) + timedelta(seconds=generator.uniform(0, 4e9))
        text = moment.isoformat() + generator.choice(["", "Z", "-03:30", " +01"])
        at = generator.randrange(5, len(text))
        inserted = generator.choice("0123456789:-+. TZ")
        removed = generator.choice([0, 1, 1, 9])
        values.append(text[:at] + inserted + text[at + removed :])
    expected = [read_by_service(value).instant for value in values]
    assert 50 < expected.count(None) < 250
    found = [reading.instant for reading in read_by_database(database, "text", values)]
    assert dict(zip(values, found, strict=True)) == dict(zip(values, expected, strict=True))


def test_a_collation_merges_no_names(database):
    connection, dialect, _ = database
    if isinstance(dialect, PostgreSQL):
        connection.execute(
            "CREATE COLLATION IF NOT EXISTS nocase "
            "(provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
        )
    else:
        connection.execute("SET default_collation = 'nocase'")
    texts = load(database, "text COLLATE nocase", ["a", "A", "A", "b"])
    names = f"(SELECT {dialect.label('t')} AS name FROM {texts} OFFSET 0) AS names"
    counts = connection.execute(
        f"SELECT name, count(*) FROM {names} WHERE name <> 'B' GROUP BY name"
    ).fetchall()
    assert dict(counts) == {"a": 1, "A": 2, "b": 1}
