"""Avro container files, written by fastavro and by Apache's own library."""

import gzip
import json
from datetime import UTC, datetime
from decimal import Decimal
from io import BytesIO

import avro.datafile
import avro.io
import avro.schema
import fastavro
import pytest

from cuped_stream import limits
from cuped_stream.errors import InputError
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.files import FileOptions, read_batches, read_messages
from tests.support.decoding import numbers, record, times
from tests.support.reference import assert_same_results, select
from tests.support.shop import messages_of, results_of, shop_config, shop_units

UNITS = shop_units(900)
ROWS = list(map(json.loads, messages_of(UNITS)))
SCHEMA = record("Unit", **dict.fromkeys(UNITS, ("null", "string", "long", "double")))
SCHEMA = json.loads(json.dumps(SCHEMA))


def container(schema=SCHEMA, rows=ROWS, **options):
    fastavro.writer(stream := BytesIO(), schema, rows, **{"sync_interval": 5000, **options})
    return stream.getvalue()


def by_apache():
    writer = avro.datafile.DataFileWriter(
        stream := BytesIO(), avro.io.DatumWriter(), avro.schema.parse(json.dumps(SCHEMA)), "deflate"
    )
    for row in ROWS:
        writer.append(row)
    writer.flush()
    return stream.getvalue()


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard", "bzip2", "xz", "apache", "gzip"])
def test_analyze(cli, save, config_file, codec):
    if codec == "apache":
        data = by_apache()
    elif codec == "gzip":
        data = gzip.compress(container())
    else:
        data = container(codec=codec)
    records = cli("analyze", save(data, "units"), "-c", config_file(shop_config()), "--json").records
    assert_same_results(select(records, "comparison"), select(results_of(shop_config(), UNITS), "comparison"))


def test_logical_types_and_nan_mean_the_same_when_sent_on(save):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}
    schema = record(
        "Row",
        at={"type": "long", "logicalType": "timestamp-micros"},
        y="double",
        order=record("Order", price=price),
    )
    row = {"at": datetime(2026, 1, 5, tzinfo=UTC), "y": float("nan"), "order": {"price": Decimal("7.90")}}
    path = str(save(container(schema, [row])))
    fields = Fields(numbers=frozenset(["y", "order.price"]), times=frozenset(["at"]))
    (direct,) = read_batches(path, fields, FileOptions())
    (texts,) = read_messages(path, fields, FileOptions())
    for batch in (direct, *read_batches(str(save(texts[0], "sent.jsonl")), fields, FileOptions())):
        assert (numbers(batch, "y"), numbers(batch, "order.price")) == (["NaN"], [7.9])
        assert times(batch, "at") == ["2026-01-05T00:00:00.000000"]


def test_init_drafts_from_one(cli, save):
    assert 'arm = "arm"' in cli("init", save(container())).out


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: container()[:-100], r"row \d+: this is no whole Avro file \(it is cut short"),
        (lambda: container()[:-1] + b"?", "does not end as it should"),
        (lambda: container().replace(b"\x08null", b"\x08rare", 1), "compression, 'rare'"),
        (lambda: container("long", [1]), "not records"),
        (
            lambda: container(record("R", a="bytes"), [{"a": bytes(70 * limits.MIB)}], codec="deflate"),
            "200 times",
        ),
    ],
)
def test_damage(save, make, words):
    with pytest.raises(InputError, match=words):
        list(read_batches(str(save(make())), Fields(frozenset(["arm"])), FileOptions()))
