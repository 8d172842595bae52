"""Kafka Connect's envelopes, as its own JsonConverter writes them."""

import json
import subprocess
from pathlib import Path

import pytest

from cuped_stream.reading.batch import Fields
from cuped_stream.reading.messages.connect import base64_advice
from cuped_stream.reading.messages.decoder import text_decoder
from tests.support.decoding import binary, decode, labels, numbers, times
from tests.support.kafka_jars import NoBroker, classpath
from tests.support.shop import shop_config

# In base64, -2658824 is "1234".
AMOUNTS = [
    "7.90",
    "0.00",
    "-0.01",
    "1.28",
    "400.00",
    "-2658824",
    "1E+3",
    "12345678901234567890123456789012.345",
]


@pytest.fixture(scope="module")
def written():
    """The messages with a schema, with decimal.format=NUMERIC, and without a schema."""
    try:
        command = ["java", "-cp", classpath(), Path(__file__).with_name("ConnectRows.java"), *AMOUNTS]
    except NoBroker as reason:
        pytest.skip(f"no local Kafka: {reason}")
    printed = subprocess.run(command, check=True, capture_output=True).stdout
    lines = [line for line in printed.splitlines() if line.startswith(b"{")]
    return [lines[start : start + len(AMOUNTS)] for start in range(0, len(lines), len(AMOUNTS))]


@pytest.mark.parametrize("setting", [0, 1], ids=["base64", "numeric"])
def test_decimals_and_days(written, setting):
    amounts, moments = ["payload.amount", "payload.items.0.price"], ["payload.day", "payload.at"]
    reordered = [
        json.dumps(json.loads(message), sort_keys=True, indent=1).encode() for message in written[setting]
    ]
    decoder = text_decoder(Fields(numbers=frozenset(amounts), times=frozenset(moments)))
    for messages in (written[setting], reordered):
        batch = decoder.decode(binary(messages))
        assert [numbers(batch, path) for path in amounts] == [list(map(float, AMOUNTS))] * 2
        assert {time for path in moments for time in times(batch, path)} == {"2026-01-05T00:00:00.000000"}


def test_a_decimal_with_no_scale_is_never_a_number(written):
    assert b'"amount":"AxY="' in written[0][0]
    assert b'"amount":"1234"' in written[0][5]
    batch = decode([message.replace(b'"scale"', b'"other"') for message in written[0]], "payload.amount")
    assert set(numbers(batch, "payload.amount")) == {"NaN"}
    assert labels(batch, "payload.amount")[0] == "base64 AxY= with no scale"


def test_without_a_schema_the_commands_say_what_the_values_are(written, cli, config_file, save):
    rows = [json.loads(message) | {"arm": "control", "orders": 1} for message in written[2][:5]]
    path = save("\n".join(map(json.dumps, rows)), "rows.jsonl")
    config = config_file(shop_config({"m": {"value": "amount"}}))
    for text in (
        cli("analyze", path, "-c", config).err,
        cli("check", path, "-c", config).out,
        cli("init", path).out,
    ):
        assert "cannot be read without its scale" in text
    assert not any(map(base64_advice, ["Auto", "NULL", "none", "lots", "#N/A", "N/A", None]))


def test_debeziums_decimals_carry_their_scale():
    schema = {"fields": [{"field": "amount", "name": "io.debezium.data.VariableScaleDecimal"}]}
    message = json.dumps({"schema": schema, "payload": {"amount": {"scale": 2, "value": "AxY="}}}).encode()
    assert numbers(decode([message], "payload.amount"), "payload.amount") == [7.9]
