"""Framings that are not read. Their bytes are as these sources write them.

- Glue: `SerializationDataEncoder.write` in awslabs/aws-glue-schema-registry.
- Apicurio 2: `AbstractKafkaSerializer.serialize` and `DefaultIdHandler` in Apicurio/apicurio-registry.
- Single objects: Avro's specification, with the fingerprint from Apache's library.
"""

import json
import uuid
import zlib

import avro.schema

from tests.support.decoding import binary, decode, decoder_of, numbers, record

ROW, BODY = record("Row", user="string", y="int"), b"\x04u1\x06"
VERSION = uuid.UUID("b7b4a7f0-9c96-4e4a-a687-fb5de9ef0c63").bytes
FRAMED = [
    (b"\x03\x00" + VERSION + BODY, "glue_frame"),
    (b"\x03\x00" + VERSION + b'{"y": 3}', "glue_frame"),
    (b"\x03\x05" + VERSION + zlib.compress(BODY), "glue_frame"),
    (b"\xc3\x01" + avro.schema.parse(json.dumps(ROW)).fingerprint() + BODY, "avro_single_object"),
    (b"\0" + (10).to_bytes(8) + BODY, "apicurio_frame"),
]
MESSAGES, REASONS = map(list, zip(*FRAMED, strict=True))


def test_each_framing_is_named_whatever_the_config_says_of_schemas(registry, tmp_path):
    (path := tmp_path / "row.avsc").write_text(json.dumps(ROW))
    for settings, readable in [
        ({}, b'{"y": 3}'),
        ({"url": registry.url}, registry.register("a", ROW) + BODY),
        ({"schema_file": {1: str(path)}}, b"\0\0\0\0\1" + BODY),
        ({"schema_file": str(path)}, BODY),
    ]:
        batch = decode([*MESSAGES, readable], "y", **settings)
        assert (batch.unreadable, numbers(batch, "y")[-1]) == (dict(enumerate(REASONS)), 3)
        assert decoder_of(**settings).rows(binary(MESSAGES)) == REASONS  # as init reads them


def test_a_schema_that_really_has_the_id_0_is_read(registry):
    registry.register("a", ROW)
    registry.entries[0]["id"] = 0
    assert numbers(decode([bytes(5) + BODY], "y", url=registry.url), "y") == [3]


def test_a_body_whose_id_is_in_apicurios_header_is_not_taken_for_bad_json(registry):
    messages = [BODY, b"\x20" + b"u" * 16 + b"\x06", b"not json", b'{"y": \x06', b"", None, b' {"y": 3}']
    reasons = ["no_frame"] * 2 + ["invalid_json"] * 3 + ["delete_marker"]
    assert decode(messages, "y", url=registry.url).unreadable == dict(enumerate(reasons))
