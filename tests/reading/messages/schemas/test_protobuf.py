"""Protobuf from Confluent's serializer. What is expected is what was handed to it."""

import pytest

from tests.support.decoding import decode, labels, numbers, times
from tests.support.registry import compile_protos

FILES = {
    "shop/common.proto": """syntax = "proto3"; package shop;
        enum Arm { control = 0; b = 1; }
        message User { uint64 id = 1; }""",
    "shop/events.proto": """
        syntax = "proto3";
        package shop;
        // import "commented/out.proto";
        import "shop/common.proto";
        import "confluent/meta.proto";
        import "confluent/type/decimal.proto";
        import "google/protobuf/duration.proto";
        import "google/protobuf/struct.proto";
        import "google/protobuf/timestamp.proto";
        import "google/protobuf/wrappers.proto";
        import "google/type/money.proto";
        message Order {
          Arm arm = 1 [(confluent.field_meta).doc = "see https://example.com"];
          double amount = 2;
          optional double tip = 3;
          User user = 4;
          google.protobuf.Timestamp time = 5;
          google.protobuf.DoubleValue fee = 6;
          confluent.type.Decimal price = 7;
          google.type.Money total = 8;
          google.protobuf.Struct properties = 9;
          google.protobuf.Duration took = 10;
          map<string, Arm> arms = 11;
          repeated Line lines = 12;
          oneof payment { int32 card = 13; string voucher = 14; }
          message Line { float amount = 1; }
        }
        message Zebra { sint32 amount = 1; message Foal { string arm = 1; } }
        message Aardvark { bool amount = 1; }
    """,
}
ABSENT_AT_ZERO = [
    "tip",
    "user.id",
    "fee",
    "price",
    "total.amount",
    "properties.n",
    "took",
    "lines.1.amount",
    "card",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("protos")


@pytest.fixture(scope="module")
def types(folder):
    return compile_protos(folder, FILES)


def as_text(registry):
    """As Confluent's registry hands them back."""
    for entry in registry.entries:
        entry["schema"] = FILES.get(entry["subject"], FILES["shop/events.proto"])


@pytest.mark.parametrize("form", ["serialized", "text"])
def test_values_zeros_and_absence(registry, confluent, types, form):
    order = types("shop.Order")
    full = order(
        arm="b", amount=2.5, tip=0, user={"id": 2**64 - 1}, fee={"value": 0}, card=0, arms={"x": 0, "y": 1}
    )
    full.MergeFrom(
        order(time={"seconds": 1_767_607_200, "nanos": 5000}, price={"value": b"\x03\x16", "scale": 2})
    )
    full.MergeFrom(
        order(total={"units": -1, "nanos": -750_000_000}, took={"seconds": 1, "nanos": 500_000_000})
    )
    full.MergeFrom(order(lines=[{"amount": 1}, {}]))
    full.properties.update({"n": 4, "deep": {"list": ["a", None]}})
    messages = list(map(confluent.protobuf(order), [full, order(), order(arm=7, voucher="")]))
    if form == "text":
        as_text(registry)
    names = {
        "arm": ["b", "control", "7"],
        "payment": ["card", None, "voucher"],
        "arms.x": ["control", None, None],
    }
    names |= {"user.id": [str(2**64 - 1), None, None], "properties.deep.list.0": ["a", None, None]}
    batch = decode(messages, "amount", "time", *names, *ABSENT_AT_ZERO, url=registry.url)
    assert {path: labels(batch, path) for path in names} == names
    assert numbers(batch, "amount") == [2.5, 0, 0]
    assert [numbers(batch, path) for path in ABSENT_AT_ZERO] == [
        [number, None, None] for number in (0, 2.0**64, 0, 7.9, -1.75, 4, 1.5, 0, 0)
    ]
    assert times(batch, "time") == ["2026-01-05T10:00:00.000005", None, None]


def test_message_indexes(registry, confluent, types):
    rows = {
        "Aardvark": {"amount": True},
        "Zebra": {"amount": -3},
        "Zebra.Foal": {"arm": "c"},
        "Order.Line": {"amount": 4},
    }
    messages = [confluent.protobuf(kind := types(f"shop.{name}"))(kind(**row)) for name, row in rows.items()]
    frame, line = messages[3][:5], messages[3][8:]
    assert messages[3][5:8] == b"\x04\x00\x02"  # Python counts the map's entries as a type
    as_text(registry)
    # Java does not, and a serializer may spell out the first type.
    messages += [frame + b"\x04\x00\x00" + line, frame + b"\x02\x00"]
    bad = [frame, frame + b"\x02\x08", frame + b"\x04\x02", frame + b"\xff" * 20, frame + b"\0\x12\x09"]
    batch = decode(messages + bad, "_type", "amount", url=registry.url)
    assert labels(batch, "_type")[:6] == ["Aardvark", "Zebra", "Foal", "Line", "Line", "Order"]
    assert numbers(batch, "amount")[:6] == [1, -3, None, 4, 4, 0]
    assert batch.unreadable == dict.fromkeys(range(6, 11), "invalid_protobuf")


def test_versions_of_one_type_and_proto2(registry):
    old = registry.register(
        "s", "message Row { optional int32 y = 1; optional int32 x = 2 [default = 5]; }", "PROTOBUF"
    )
    new = registry.register("s", 'syntax = "proto3"; message Row { int32 y = 1; }', "PROTOBUF")
    batch = decode([old + b"\0", new + b"\0", new + b"\0\x08\x03"], "x", "y", url=registry.url)
    assert (numbers(batch, "y"), numbers(batch, "x")) == ([None, 0, 3], [5, None, None])


def test_a_schema_file_finds_its_imports(folder, types):
    message = types("shop.Zebra")(amount=-2).SerializeToString()
    settings = {"schema_file": str(folder / "shop/events.proto"), "message_type": "Zebra"}
    batch = decode([message, b"", b"\0\0\0\0\x01\0" + message, b"\x08"], "amount", **settings)
    assert (numbers(batch, "amount")[:2], batch.unreadable) == (
        [-2, 0],
        {2: "no_registry", 3: "invalid_protobuf"},
    )
