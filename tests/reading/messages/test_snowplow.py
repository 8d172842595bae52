"""Snowplow's TSV, against Snowplow's own Python SDK."""

import json

from snowplow_analytics_sdk.event_transformer import ENRICHED_EVENT_FIELD_TYPES, transform

from cuped_stream.reading.files import FileOptions, read_batches
from cuped_stream.reading.messages.snowplow import COLUMNS
from tests.reading.files.helpers import fields_of, read
from tests.support.decoding import binary, decode, decoder_of, labels, times

NAMES = [name.replace("refr_device", "refr_dvce") for name, _ in ENRICHED_EVENT_FIELD_TYPES]
TEXTS = [
    name
    for name, (_, kind) in zip(NAMES, ENRICHED_EVENT_FIELD_TYPES, strict=True)
    if kind.__name__ == "convert_string"
]


def described(name, data):
    return {"schema": f"iglu:com.Acme.shop/{name}/jsonschema/2-0-1", "data": data}


def event(**changes):
    cells = {name: f'"é {name}' for name in TEXTS} | {
        "collector_tstamp": "2026-01-05 10:00:00.250",
        "contexts": json.dumps(
            {"data": [described("abTest", {"arm": "a"}), described("abTest", {"arm": "b"})]}
        ),
        "derived_contexts": json.dumps({"data": [described("ua_parser", {"os": "Linux"})]}),
        "unstruct_event": json.dumps({"data": described("AddToCart", {"price": 7.5})}),
    }
    return "\t".join((cells | changes).get(name, "") for name in NAMES).encode()


def test_every_field_is_where_the_sdk_finds_it():
    assert list(COLUMNS) == NAMES
    expected = transform(event().decode())
    inside = {
        name: value for name, value in expected.items() if name.startswith(("contexts_", "unstruct_event_"))
    }
    assert len(inside) == 3
    (row,) = decoder_of().rows(binary([event()]))
    assert row == expected | {"collector_tstamp": "2026-01-05 10:00:00.250"}
    batch = decode([event()], *TEXTS, *inside)
    assert {name: batch[name].objects[0] for name in batch.columns} == {
        name: expected[name] for name in (*TEXTS, *inside)
    }


def test_it_shares_a_topic_with_json_and_a_bad_event_spoils_no_other():
    tabbed = json.dumps({"user_id": "json", **dict.fromkeys(NAMES[20:], 1)}, indent="\t").encode()
    messages = [
        event(user_id="1", app_id=""),
        event(user_id="a\tb"),
        event().replace("é".encode(), b"\xe9"),
        b"\n" + tabbed,
        None,
        event(user_id="2", contexts="{broken", unstruct_event="[]"),
    ]
    paths = ["user_id", "contexts_com_acme_shop_ab_test_2.1.arm", "unstruct_event.data.data.price"]
    batch = decode(messages, *paths)
    assert batch.unreadable == {1: "invalid_tsv", 2: "invalid_tsv", 4: "delete_marker"}
    assert [labels(batch, path) for path in paths] == [
        ["1", None, None, "json", None, "2"],
        ["b", *[None] * 5],
        ["7.5", *[None] * 5],
    ]


def test_a_file_has_no_header_and_no_quoting(save):
    path = save(b"\r\n".join([b"", event(app_id=""), event(user_id="2"), b""]), "enriched")
    (batch,) = read_batches(str(path), fields_of("user_id", times="collector_tstamp"), FileOptions())
    assert labels(batch, "user_id") == ['"é user_id', "2"]
    assert times(batch, "collector_tstamp") == ["2026-01-05T10:00:00.250000"] * 2
    assert batch.locate(1).endswith("line 3")


def test_a_file_with_a_header_is_an_ordinary_table(save):
    path = save("\t".join(NAMES) + "\n" + "\t".join(['"a\tb"'] * len(NAMES)) + "\n")
    assert read(path, fields_of("user_id")).columns == {"user_id": ["a\tb"]}
