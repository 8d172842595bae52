"""Any bytes as JSON or Avro: the quick ways skip nothing that counts, and read what the plain ways read."""

import json
import tempfile

from cuped_stream.config.registry import Registry
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.wire_format import WireSettings
from tests.support.decoding import binary, labels, numbers, record

_ITEMS = {"type": "map", "values": ["null", {"type": "array", "items": "long"}]}
_SCHEMA = record(
    "Row", items=_ITEMS, event=["null", "string"], p=["null", record("P", y=["float", "long", "boolean"])]
)
_AVRO = b"\0\0\0\0\x01\x02\x02k\x02\x04\x80\x01\x02\0\0\x02\x0ePaid up\x02\x02\x06"
SEEDS = [
    _AVRO,
    b"\0\0\0\0\x01\0\0\x02\0\0\0\xc0\x3f",
    b'{"event": "Paid up", "p": {"y": 1}}',
    b'{"event": " P\\u0061id\\u0020up", "p": "{}"}',
    b'{"event": "Seen", "p": {"y": "Paid"}}\n',
]
_NEIGHBOURS = [_AVRO] * 64


def _decoders():
    with tempfile.NamedTemporaryFile("w") as file:
        json.dump(_SCHEMA, file)
        file.flush()
        registry, marks = Registry(schema_file={1: file.name}), {"event": frozenset(["Paid up"])}
        settings = WireSettings(registry, marks=marks), WireSettings(registry, fast_path=False)
        return [MessageDecoder(setting, Fields(frozenset(["event", "p.y"]))) for setting in settings]


_QUICK, _PLAIN = _decoders()


def check(data):
    quick, plain = _QUICK.decode(binary([data, *_NEIGHBOURS, data])), _PLAIN.decode(binary([data]))
    assert numbers(quick, "p.y")[1:-1] == [3] * len(_NEIGHBOURS)
    if labels(plain, "event") == ["Paid up"] or not (data.startswith(b"{") or plain.unreadable):
        assert not quick.unreadable
        for read, path in ((labels, "event"), (numbers, "p.y")):
            assert read(quick, path)[:: len(_NEIGHBOURS) + 1] == read(plain, path) * 2
    elif not data.startswith(b"{") and quick.unreadable:
        assert quick.unreadable[0] == plain.unreadable[0]
