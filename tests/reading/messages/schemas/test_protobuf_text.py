"""Protobuf as Confluent's Java tools print it, which protoc refuses.

The forms are those of `ProtobufSchema` and `ProtobufData` in confluentinc/schema-registry. The bodies come
from Google's library, with the same schema as protoc wants it.
"""

import os
import tempfile

import pytest

from cuped_stream.errors import RegistryError
from cuped_stream.reading.messages.schemas.schema import PROTOBUF, Schema
from cuped_stream.reading.messages.schemas.writing import SchemaWriter
from tests.support.decoding import decode, labels, numbers
from tests.support.registry import compile_protos

FOR_PROTOC = """syntax = "proto3"; package shop;
    message Order {
      int32 quantity = 1;
      map<string, double> amounts = 2;
      message Line { int32 quantity = 1; }
      message Refund { sint32 quantity = 1; }
    }"""
PRINTED = """syntax = "proto3";
package shop;

message Order {
  int32 quantity = 1 [(confluent.field_meta) = {
    params: [
      {
        key: "connect.type",
        value: "int16"
      }
    ]
  }];
  repeated .shop.Order.AmountsEntry amounts = 2;

  message AmountsEntry {
    option map_entry = true;

    string key = 1;
    double value = 2;
  }
  message Line {
    int32 quantity = 1;
  }
  message Refund {
    sint32 quantity = 1;
  }
}
"""
ROW = 'syntax = "proto3"; message Row { int32 y = 1; }'


@pytest.fixture(scope="module")
def types(tmp_path_factory):
    return compile_protos(tmp_path_factory.mktemp("protos"), {"order.proto": FOR_PROTOC})


def test_a_printed_schema_with_its_map_and_its_indexes(registry, confluent, types):
    rows = {
        "Order": {"quantity": 2, "amounts": {"net": 7.5}},
        "Order.Line": {"quantity": 3},
        "Order.Refund": {"quantity": -1},
    }
    messages = [confluent.protobuf(kind := types(f"shop.{name}"))(kind(**row)) for name, row in rows.items()]
    registry.entries[0]["schema"] = PRINTED  # as the registry hands back what a serializer registered
    batch = decode(messages, "_type", "quantity", "amounts.net", url=registry.url)
    assert labels(batch, "_type") == ["Order", "Line", "Refund"]
    assert (numbers(batch, "quantity"), numbers(batch, "amounts.net")) == ([2, 3, -1], [7.5, None, None])
    writer = SchemaWriter(Schema(PROTOBUF, PRINTED), 1, "Refund")
    assert list(writer.encode([[b'{"quantity": -1}']])) == [messages[2:]]


def test_a_file_that_only_passes_a_printed_one_on(registry, types):
    registry.register("order.proto", PRINTED.replace("AmountsEntry", "amountsEntry"), "PROTOBUF")
    frame = registry.register(
        "s", 'syntax = "proto3"; import public "order.proto";', "PROTOBUF", ["order.proto"]
    )
    body = types("shop.Order")(amounts={"net": 7.5}).SerializeToString()
    assert numbers(decode([frame + b"\0" + body], "amounts.net", url=registry.url), "amounts.net") == [7.5]


def test_custom_options_go_wherever_they_stand_and_the_others_stay(registry):
    text = """syntax = "proto2";
        option (confluent.file_meta) = { doc: "a ] and a }; and a \\" too" };
        message Row {
          option (confluent.message_meta).tags = ["PII"];
          optional int32 a = 1 [(confluent.field_meta).tags = "x", default = 1];
          optional int32 b = 2 [default = 2, (confluent.field_meta) = { tags: ["x", "y"] }];
          optional int32 c = 3 [(x) = 1, (y) = 2, default = 3, /* ] */ (z) = -1, deprecated = true];
          optional string option = 4 [default = "[(kept) = 1] // option map_entry = true;"];
          optional Arm arm = 5 [(x) = 1, (y) = 2];
          enum Arm { option (confluent.enum_meta).doc = 'x'; control = 0 [(confluent.enum_value_meta) = {}]; }
        }
        service Shop { rpc option (Row) returns (Row) { option (google.api.http) = { get: "/{a}" }; } }"""
    message = registry.register("s", text, "PROTOBUF") + b"\0\x28\0"
    batch = decode([message], "a", "b", "c", "option", "arm", url=registry.url)
    assert [numbers(batch, name) for name in "abc"] == [[1], [2], [3]]
    assert labels(batch, "option") == ["[(kept) = 1] // option map_entry = true;"]
    assert labels(batch, "arm") == ["control"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PRINTED.replace("double value", "Gone value"), 'line 19: "Gone" is not defined'),
        (PRINTED.replace("string key", "double key"), "not valid Protobuf"),
        (PRINTED.partition("params")[0], "not valid Protobuf"),
        ("message Row { optional int32 y = 1 [", "not valid Protobuf"),
    ],
    ids=["type", "key", "cut", "bracket"],
)
def test_what_is_wrong_with_a_printed_schema_is_still_said(registry, caplog, text, words):
    message = registry.register("s", text, "PROTOBUF") + b"\0"
    assert decode([message], "quantity", url=registry.url).unreadable == {0: "unusable_schema"}
    assert words in caplog.text


@pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="this Python has no files in memory")
def test_no_temporary_folder_is_needed(registry, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    message = registry.register("s", ROW, "PROTOBUF") + b"\0\x08\x03"
    assert numbers(decode([message], "y", url=registry.url), "y") == [3]


def test_where_a_temporary_folder_is_needed_rows_wait_for_one(registry, monkeypatch, tmp_path):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "later"))
    message = registry.register("s", ROW, "PROTOBUF") + b"\0\x08\x03"
    with pytest.raises(RegistryError, match=r"protoc cannot be run.*TMPDIR"):
        decode([message], "y", url=registry.url)
    (tmp_path / "later").mkdir()
    assert numbers(decode([message], "y", url=registry.url), "y") == [3]
