"""Avro from Confluent's serializer. What is expected is what was handed to it."""

import json
from datetime import UTC, date, datetime
from decimal import Decimal
from io import BytesIO
from uuid import UUID

import avro.io
import avro.schema
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference

from cuped_stream.errors import ConfigError
from tests.support.decoding import binary, decode, decoder_of, labels, numbers, record, times

ARM = {"type": "enum", "name": "Arm", "symbols": ["control", "b"]}
ROW = record("shop.Row", arm=ARM, y=["null", "double"])
ID = UUID("0f8fad5b-d9cb-469f-a165-70867728950e")


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


def by_apache(schema, row):
    stream = BytesIO()
    avro.io.DatumWriter(avro.schema.parse(json.dumps(schema))).write(row, avro.io.BinaryEncoder(stream))
    return stream.getvalue()


def test_every_kind_of_value(registry, confluent):
    moment = datetime(2026, 1, 5, 10, 0, 0, 123_000, UTC)
    cases = {
        "arm": (ARM, "b"),
        "price": (logical("bytes", "decimal", precision=9, scale=2), Decimal("7.90")),
        "refund": (logical("fixed", "decimal", precision=9, scale=3, name="F", size=8), Decimal("-0.125")),
        "millis": (logical("long", "timestamp-millis"), moment),
        "micros": (["null", logical("long", "timestamp-micros")], moment),
        "nanos": (logical("long", "timestamp-nanos"), 1_767_607_200_123_000_000),
        "local": (logical("long", "local-timestamp-millis"), moment.replace(tzinfo=None)),
        "day": (logical("int", "date"), date(2026, 1, 5)),
        "text_id": (logical("string", "uuid"), ID),
        "fixed_id": (logical("fixed", "uuid", name="U", size=16), ID.bytes),
        "properties": (
            {"type": "map", "values": ["null", "string", "long"]},
            {"n": 3, "a.b": "x", "no": None},
        ),
        "items": ({"type": "array", "items": record("Item", price="float")}, [{"price": 1}, {"price": 2.5}]),
        "inner": (["null", record("A", a="int"), record("B", b="boolean")], {"b": True}),
        "json": ("string", '{"k": 4}'),
        "never": (logical("long", "timestamp-millis"), 2**62),
    }
    write = confluent.avro(record("Row", **{name: kind for name, (kind, _) in cases.items()}))
    expected = {
        labels: {
            "arm": "b",
            "text_id": str(ID),
            "fixed_id": str(ID),
            "properties.a.b": "x",
            "inner._type": "B",
        },
        numbers: {
            "price": 7.9,
            "refund": -0.125,
            "properties.n": 3,
            "properties.no": None,
            "items.1.price": 2.5,
        }
        | {"inner.a": None, "inner.b": 1, "json.k": 4},
        times: dict.fromkeys(["millis", "micros", "nanos", "local"], "2026-01-05T10:00:00.123000")
        | {"day": "2026-01-05T00:00:00.000000"},
    }
    message = write({name: value for name, (_, value) in cases.items()})
    batch = decode([message], *(path for values in expected.values() for path in values), url=registry.url)
    assert not batch.unreadable
    for read, values in expected.items():
        assert {path: read(batch, path)[0] for path in values} == values


def test_versions_and_json_side_by_side(registry, confluent):
    old = confluent.avro(record("Row", arm="string", y="int"))
    new = confluent.avro(record("Row", x="double", y=["null", "double"], arm=ARM))
    with_schema = confluent.json({"title": "Row", "type": "object"})
    messages = [
        old({"arm": "b", "y": 1}),
        b'{"arm": "c", "y": 2}',
        new({"x": 9, "y": None, "arm": "control"}),
    ]
    batch = decode(
        [*messages, with_schema({"arm": "d", "x": 5}), None] * 2, "arm", "x", "y", url=registry.url
    )
    assert labels(batch, "arm") == ["b", "c", "control", "d", None] * 2
    assert numbers(batch, "y") == [1, 2, None, None, None] * 2
    assert numbers(batch, "x") == [None, None, 9, 5, None] * 2
    assert batch.unreadable == {4: "delete_marker", 9: "delete_marker"}


def test_a_union_of_referenced_types_names_each_event(registry, confluent):
    def reference(schema, *references):
        confluent.client.register_schema(schema["name"], Schema(json.dumps(schema), "AVRO", list(references)))
        return SchemaReference(schema["name"], schema["name"], 1)

    user = reference(record("common.User", id="string"))
    kinds = [reference(record("shop.Viewed", user="common.User", arm="string"), user)]
    kinds += [reference(record("shop.Paid", user="common.User", amount="double"), user)]
    frame = registry.register(
        "events-value", ["shop.Viewed", "shop.Paid"], references=[kind.name for kind in kinds]
    )
    whole = [
        record("Viewed", user=record("User", id="string"), arm="string"),
        record("Paid", user="User", amount="double"),
    ]
    rows = [{"user": {"id": "u"}, "arm": "b"}, {"user": {"id": "v"}, "amount": 2.5}]
    batch = decode(
        [frame + by_apache(whole, row) for row in rows], "_type", "user.id", "amount", url=registry.url
    )
    assert (labels(batch, "_type"), labels(batch, "user.id")) == (["Viewed", "Paid"], ["u", "v"])
    assert numbers(batch, "amount") == [None, 2.5]


def test_bad_bodies_spoil_no_neighbour(registry, confluent):
    good = confluent.avro(ROW)({"arm": "b", "y": 1.5})
    bad = [good[:-1], good + b"\0", good[:5], good[:5] + b"\x7e" + good[6:]]
    batch = decode([good, *bad, good], "y", url=registry.url)
    assert batch.unreadable == dict.fromkeys([1, 2, 3, 4], "invalid_avro")
    assert numbers(batch, "y") == [1.5, *[None] * 4, 1.5]


def test_a_small_message_cannot_take_the_stack_or_all_time(registry):
    chain = registry.register("a", record("Link", y="int", next=["null", "Link"]))
    nulls = registry.register("b", record("Row", y="int", nothing={"type": "array", "items": "null"}))
    messages = [chain + b"\x02\x02" * depth + b"\x02\0" for depth in (3, 500_000)]
    messages += [nulls + b"\x02\0", nulls + b"\x02" + b"\xfe" * 8 + b"\x01\0"]
    batch = decode(messages, "y", url=registry.url)
    assert (batch.unreadable, numbers(batch, "y")) == ({1: "too_deep", 3: "invalid_avro"}, [1, None, 1, None])


def test_schema_files(save):
    path = str(save("\ufeff/* A licence. */\n" + json.dumps(ROW), "row.json"))
    body = by_apache(ROW, {"arm": "control", "y": 2.0})
    framed = b"\0\0\0\0\x07" + body
    bare = decode([body, framed, b"{}"], "y", schema_file=path)
    assert (numbers(bare, "y")[0], bare.unreadable) == (2, {1: "no_registry", 2: "invalid_avro"})
    by_id = decode([framed, b"\0\0\0\0\x08" + body, b'{"y": 3}'], "y", schema_file={"7": path})
    assert (numbers(by_id, "y"), by_id.unreadable) == ([2, None, 3], {1: "unknown_schema"})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            '{"type": "record", "name": "R", "fields": [{"name": "a", "type": "Gone"}]}',
            "not valid Avro.*Gone",
        ),
        ('{"fields": [', "not valid JSON"),
        ('syntax = "proto3";\nmessage A { Gone a = 1; }', 'line 2: "Gone" is not defined'),
        ('syntax = "proto3"; import "gone.proto";', "imports 'gone.proto'"),
        ("", "defines no message"),
    ],
)
def test_a_bad_schema_file_is_refused_at_once(save, text, words):
    with pytest.raises(ConfigError, match=f"registry.schema_file: .*schema cannot be used.*{words}"):
        decoder_of("y", schema_file=str(save(text, "schema")))


def test_samples_have_every_field(registry, confluent):
    message = confluent.avro(ROW)({"arm": "b", "y": 1.5})
    texts = decoder_of(url=registry.url).as_json(binary([message, b"bad", b'{"a": 1}']))
    assert list(map(json.loads, texts)) == [{"arm": "b", "y": 1.5, "_type": "Row"}, {"a": 1}]
