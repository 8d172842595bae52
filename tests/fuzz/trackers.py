"""Any bytes as Snowplow's TSV or Connect's envelope: columns and rows agree, and no neighbour is spoilt."""

from pathlib import Path

from cuped_stream.reading.messages.json_decoder import JsonDecoder
from tests.support.decoding import binary, decoder_of, labels

_FOLDER = Path(__file__).parents[2] / "examples" / "trackers"
_EVENTS, _ENVELOPES = (
    (_FOLDER / name).read_bytes().splitlines() for name in ("snowplow-tsv.tsv", "connect.jsonl")
)
SEEDS = [
    _EVENTS[1],
    _EVENTS[31],
    _ENVELOPES[1],
    b'{"payload": {"amount": [{"scale": 1, "value": "AQ=="}], "day": 1e9}, "schema": {"fields": ['
    b'{"field": "amount", "items": {"name": "io.debezium.data.VariableScaleDecimal"}},'
    b'{"field": "day", "name": "io.debezium.time.Date"}]}}',
]
PATHS = [
    *("app_id", "user_id", "true_tstamp", "contexts_com_example_experiment_1.0.variationId"),
    *("unstruct_event_com_example_experiment_viewed_1.source", "payload.amount", "payload.amount.0"),
]
_DECODER, _SAMPLER, _PLAIN = decoder_of(*PATHS), decoder_of(), JsonDecoder(PATHS)


def check(data):
    batch = _DECODER.decode(binary([_EVENTS[1], data, _ENVELOPES[1]]))
    assert set(batch.unreadable) <= {1}
    assert (labels(batch, "user_id")[0], labels(batch, "payload.amount")[2]) == ("u23", "26.12")
    (row,) = _SAMPLER.rows(binary([data]))
    if row != "too_deep" and batch.unreadable.get(1) != "too_deep":
        expected = _PLAIN.adopt([row])
        assert bool(expected.unreadable) == bool(batch.unreadable)
        assert [labels(batch, path)[1] for path in PATHS] == [labels(expected, path)[0] for path in PATHS]
