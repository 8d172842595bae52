"""Each quick way past or through messages, held to the decoder that reads every one of them in full."""

import itertools
import json
import random
import unicodedata
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from io import BytesIO
from pathlib import Path

import fastavro
import numpy as np
import pytest

from cuped_stream import Config
from cuped_stream.config.registry import Registry
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.prefilter import Prefilter
from cuped_stream.reading.messages.schemas.avro import Avro
from cuped_stream.reading.messages.wire_format import WireSettings
from cuped_stream.results.reporting import report
from tests.support.decoding import binary, labels, numbers, record, times
from tests.support.reference import as_dicts, assert_same_results
from tests.support.registry import compile_protos

WANTED = frozenset(["Order Completed", "Kauf bestätigt", 'a/b "test"; 2', "$flag"])
OTHERS = ["Page Viewed", "order completed", "Order", "", "{", "Größe"]
EXAMPLES = Path(__file__).parents[3] / "examples" / "trackers"
FRAME = b"\0\0\0\0\x01"


@pytest.fixture
def always_prefiltered(monkeypatch):
    monkeypatch.setattr("cuped_stream.reading.messages.wire_format._LEAST_UNUSED_SHARE", 0)


def both_ways(messages, paths, marks=None, schema=None):
    registry, fields = Registry(schema_file=schema and {1: str(schema)}), Fields(frozenset(paths))
    quick, plain = WireSettings(registry, marks=marks), WireSettings(registry, fast_path=False)
    return [
        MessageDecoder(settings, fields).decode(binary([b"before", *messages])[1:])
        for settings in (quick, plain)
    ]


def assert_skips_only_the_unused(quick, plain, path, names):
    """Every message has an id, so one that has none and no reason was skipped. Returns those."""
    skipped = [label is None and row not in quick.unreadable for row, label in enumerate(labels(quick, "id"))]
    for row, (ours, theirs) in enumerate(zip(labels(quick, path), labels(plain, path), strict=True)):
        if skipped[row]:
            assert theirs not in names
        else:
            assert (ours, quick.unreadable.get(row)) == (theirs, plain.unreadable.get(row))
    return np.array(skipped)


def respelled(text, draw):
    """As a JSON string with the same name, in any of the ways that a producer could write it."""
    text = draw.choice(["", "", " ", "\t\xa0"]) + unicodedata.normalize(draw.choice(["NFC", "NFD"]), text)
    return escaped(text.replace("K", draw.choice("K\u212a")).replace(";", draw.choice(";\u037e")), draw)


def escaped(text, draw):
    share, case = draw.choice([0, 0, 0.05, 1]), draw.choice("xX")
    plain = (
        json.dumps(sign, ensure_ascii=False)[1:-1].replace("/", draw.choice(["/", "\\/"])) for sign in text
    )
    return '"{}"'.format(
        "".join(
            f"\\u{ord(sign):04{case}}" if draw.random() < share else spelling
            for sign, spelling in zip(text, plain, strict=True)
        )
    )


@pytest.mark.parametrize("seed", range(12))
def test_json_in_any_spelling(seed, always_prefiltered):
    draw, path, messages = random.Random(seed), ["event", "p.event"][seed % 2], []
    names = frozenset(draw.sample(sorted(WANTED), draw.randint(1, 2)))
    for _ in range(400):
        event = f'"event":{respelled(draw.choice([*names, *OTHERS]), draw)}'
        event = event if path == "event" else f'"p":{escaped("{" + event + "}", draw)}'
        note = json.dumps(
            {"url": "?a\u0026b", "last": draw.choice([*names, *OTHERS * 3]), "pad": "x" * draw.randrange(99)}
        )
        members = ['"id":1', event, f'"context":{note}']
        draw.shuffle(members)
        messages.append(("{" + ",".join(members) + "}" + draw.choice(["", "\n"])).encode())
    quick, plain = both_ways(messages, ["id", path], {path: names})
    assert not plain.unreadable
    assert 30 < assert_skips_only_the_unused(quick, plain, path, names).sum() < 370


def test_json_that_is_cut_anywhere_or_damaged_is_rejected():
    whole = b'{"id":1,"context":{"page":{"a":[{}]},"os":{}},"p":"{\\"b\\":{}}","event":"Order Completed"}'
    messages = [whole[:size] for size in range(len(whole))] + [whole[size:] for size in range(1, 40)]
    messages += [
        whole.replace(b",", b""),
        whole.decode().encode("utf-16-le"),
        b"[%s]" % whole,
        b"timed out",
        None,
    ]
    quick, plain = both_ways(messages, ["id", "event"], {"event": WANTED})
    assert quick.unreadable == plain.unreadable
    assert len(quick.unreadable) == len(messages)


@pytest.mark.parametrize("common", [b"Order Completed", b"Page Viewed"])
def test_a_message_is_rejected_or_not_whatever_its_neighbours_are(common):
    """Where most messages count, none is prefiltered."""
    odd = [b'{"id":1,"event":"Page Viewed" "a":1}', b'{"id":1,"event":"Order Completed" "a":1}', b'{"a":{}']
    messages = [b'{"id":1,"event":"%s"}' % common] * 300 + [*odd, b'{"id":2,"event":"Page Viewed"}']
    quick, plain = both_ways(messages, ["id", "event"], {"event": WANTED})
    assert (set(plain.unreadable), set(quick.unreadable)) == ({300, 301, 302}, {301, 302})
    assert labels(quick, "id")[-1] == ("2" if common == b"Order Completed" else None)


@pytest.mark.parametrize("count", [256, 257, 511, 512, 1000])
def test_each_message_is_searched_once(count, monkeypatch):
    sizes, search = [], Prefilter.unused

    def counted_search(self, messages):
        sizes.append(len(messages))
        return search(self, messages)

    monkeypatch.setattr(Prefilter, "unused", counted_search)
    events = random.Random(count).choices(["Order Completed", "Page Viewed"], k=count)
    messages = [json.dumps({"event": event}).encode() for event in events]
    quick, _ = both_ways(messages, ["event"], {"event": WANTED})
    assert sum(sizes) == count
    assert labels(quick, "event") == [event if event in WANTED else None for event in events]


def test_a_second_field_may_mark_a_message():
    messages = [b'{"id":1,"type":"identify"}', b'{"id":2,"type":"page"}', b'{"id":3,"event":"$flag"}']
    quick, _ = both_ways(messages, ["id"], {"event": WANTED, "type": frozenset(["identify"])})
    assert labels(quick, "id") == ["1", None, "3"]


@pytest.mark.parametrize("name", ["100", "1e+30", "true", "2026-01-05", "購入", "ok"])
def test_a_name_that_may_be_spelled_without_its_letters_turns_skipping_off(name):
    assert Prefilter.of(["Order Completed", name]) is None


@pytest.mark.parametrize("config", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_gives_the_same_results(config, always_prefiltered):
    plan, (data,) = Plan(Config.load(config)), set(EXAMPLES.glob(f"{config.stem}.*")) - {config}
    results = []
    for marks in (plan.marks, None):
        decoder = MessageDecoder(WireSettings(Registry(), marks=marks), plan.fields)
        aggregator = Aggregator(plan)
        aggregator.fold(decoder.decode(binary(data.read_bytes().splitlines())))
        results.append(as_dicts(report(plan, aggregator.tally()).values()))
    assert_same_results(*results)


def damaged(body, draw):
    at = draw.randrange(len(body))
    return draw.choice(
        [body[:at], body + b"\0", body[:at] + draw.randbytes(1) + body[at + 1 :], body[:at] + b"\xff" * 12]
    )


ENUM = {"type": "enum", "name": "Kind", "symbols": ["Paid", "Seen"]}
AVRO_VALUES = [
    ("null", [None]),
    ("boolean", [True, False]),
    ("int", [0, -1, 64, 2**31 - 1]),
    ("long", [1_767_607_200_123, -(2**63), 2**63 - 1]),
    ("float", [1.5, 7.9, float("nan")]),
    ("double", [-0.0, 1e300, 1_767_607_200.5, float("inf")]),
    ("string", ["", " Paid", "Seen", "1.0", "é" * 200, "2026-01-05T10:00:00Z"]),
    ("Kind", ["Paid", "Seen"]),
    ({"type": "long", "logicalType": "timestamp-millis"}, [datetime(2026, 1, 5, 1, 2, 3, 4000, UTC), 0]),
    ({"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}, [Decimal("7.90")]),
    ({"type": "array", "items": ["null", "string"]}, [[], ["a", None] * 5]),
    ({"type": "map", "values": {"type": "array", "items": "int"}}, [{}, {"a": [1, 2], "b": []}]),
]


def random_avro(draw, name, depth):
    """A schema, and a function that draws a value."""
    choice = draw.random()
    if depth and choice < 0.3:
        fields = {
            key: random_avro(draw, name + key, depth - 1) for key in draw.sample("abc", draw.randint(1, 3))
        }
        schema = record(name, **{key: field_type for key, (field_type, _) in fields.items()})

        def draw_value():
            return {key: make() for key, (_, make) in fields.items()}
    else:
        schema, values = draw.choice(AVRO_VALUES[1:])
        draw_value = partial(draw.choice, values)
    if draw.random() < 0.5:
        return schema, draw_value
    return ["null", schema], lambda: draw.choice([None, draw_value(), draw_value()])


@pytest.mark.parametrize("seed", range(60))
def test_avro_of_any_schema(seed, save, monkeypatch):
    draw = random.Random(seed)
    fields = {key: random_avro(draw, f"R{key}", 2) for key in "abcd"}
    schema = record(
        "Row", kind=ENUM, **{key: field_type for key, (field_type, _) in fields.items()}, id="int"
    )
    messages = []
    for _ in range(150):
        row = {"kind": draw.choice(ENUM["symbols"]), "id": 1} | {
            key: make() for key, (_, make) in fields.items()
        }
        fastavro.schemaless_writer(body := BytesIO(), schema, row)
        messages.append(
            FRAME + (damaged(body.getvalue(), draw) if seed % 2 and draw.random() < 0.1 else body.getvalue())
        )
    paths = [
        "id",
        "kind",
        *draw.sample(["a", "b", "c", "a.a", "b.c", "c.b.a", "d._type", "_type", "gone"], 2),
    ]
    file = save(json.dumps(schema), "row.avsc")
    quick, plain = both_ways(messages, paths, schema=file)
    # Only fastavro minds damage in a field that is not read, but has the name of one that is.
    assert quick.unreadable.items() <= plain.unreadable.items()
    kept = np.setdiff1d(np.arange(len(messages)), list(plain.unreadable.keys() - quick.unreadable.keys()))
    assert len(kept) > 145
    for path in paths:
        for read in (labels, numbers, times, lambda batch, path: batch[path].ids.hashes.tolist()):
            ours, theirs = read(quick, path), read(plain, path)
            assert [ours[row] for row in kept] == [theirs[row] for row in kept], (path, read)


def test_plain_avro_needs_no_fastavro_and_other_avro_is_prefiltered(save, monkeypatch):
    schema = record("Row", p={"type": "map", "values": "int"}, event=["null", "string"], id="int")
    messages, sizes, read = [], [], Avro.rows
    for event in ["Paid", " Paid", "Seen", None] * 50:
        fastavro.schemaless_writer(body := BytesIO(), schema, {"p": {"n": 3}, "event": event, "id": 1})
        messages.append(FRAME + body.getvalue())
    monkeypatch.setattr(Avro, "rows", lambda self, bodies: sizes.append(len(bodies)) or read(self, bodies))
    settings = WireSettings(
        Registry(schema_file={1: str(save(json.dumps(schema)))}), marks={"event": frozenset(["Paid"])}
    )
    MessageDecoder(settings, Fields(frozenset(["event", "id"]))).decode(binary(messages))
    assert sizes == []
    decoder = MessageDecoder(settings, Fields(frozenset(["event", "p.n"])))
    _, batch = (decoder.decode(binary([*messages, messages[2][:-1]])) for _ in range(2))
    assert (numbers(batch, "p.n")[:4], batch.unreadable, sizes[-1]) == (
        [3, 3, None, None],
        {200: "invalid_avro"},
        101,
    )


PROTO = """syntax = "proto3";
    enum Kind { Seen = 0; Paid = 1; }
    message Inner { Kind kind = 1; string event = 2; }
    message Row { string event = 1; Kind kind = 2; Inner inner = 3;
                  oneof either { string name = 4; int32 n = 5; }
                  int32 id = 6; }"""


@pytest.mark.parametrize("name", ["Paid", "Seen"])
def test_protobuf(tmp_path, name, always_prefiltered):
    draw, row = random.Random(name), compile_protos(tmp_path, {"row.proto": PROTO})("Row")

    def body():
        texts, kinds = ["Paid", " Paid ", "Seen", "", "é"], [0, 1, 7]
        fields = {
            "event": draw.choice(texts),
            "kind": draw.choice(kinds),
            draw.choice(["name", "event"]): draw.choice(texts),
        }
        fields["inner"] = draw.choice([None, {"kind": draw.choice(kinds), "event": draw.choice(texts)}])
        return row(id=1, **fields).SerializeToString()

    # Of two bodies that are joined, the later values win.
    bodies = [draw.choice([body(), body() + body(), body() + b"\x28\x01", body()[:-1]]) for _ in range(300)]
    messages = [FRAME + b"\x02\x02" + data for data in bodies]
    for path in ["event", "kind", "inner.kind", "inner.event", "name"]:
        quick, plain = both_ways(messages, ["id", path], {path: frozenset([name])}, tmp_path / "row.proto")
        assert assert_skips_only_the_unused(quick, plain, path, [name]).sum() > 20
        assert quick.unreadable == plain.unreadable != {}
    # With no bad one among them, all are parsed in one call.
    paths = ["event", "kind", "inner", "inner.kind", "either", "n", "_type", "gone"]
    for chosen in (
        messages,
        [message for row, message in enumerate(messages) if row not in plain.unreadable],
    ):
        for wanted in (paths, ["inner.kind", "inner.event", "inner._type"]):
            quick, whole = both_ways(chosen, wanted, schema=tmp_path / "row.proto")
            for read, path in itertools.product((labels, numbers), wanted):
                assert read(quick, path) == read(whole, path)
