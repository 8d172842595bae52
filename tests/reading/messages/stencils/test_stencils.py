"""The quick decoder against the general one, which tests/fuzz/messages.py holds to Python's json module."""

import random

import pyarrow as pa
import pytest

from cuped_stream.reading.messages.json_decoder import JsonDecoder
from cuped_stream.reading.messages.stencils import StencilDecoder
from tests.fuzz.stencils import FIELDS, assert_decoded_alike

SHAPES = [
    b'{"arm":%s,"id":%s,"y":%s,"t":%s,"other":%s}',
    b'{"arm": %s, "p": {"k": %s, "list": [%s]}, "y": %s, "y": %s}\r\n',
    b'{"p.k":%s,"p":%s,"id":%s,"t":%s,"arm":%s}',
]
BARE = b"""0 -0 7 -7 1.5 1.50 1.0 -0.25 1e3 1E-2 1e+2 1e999 12345678901234567890 0.30000000000000004
    1767225600 1767225600000.5 true false null 01 -01 +1 .5 5. 5.e3 1e 1.2.3 - --1 1-2 0x1F 1_0 NaN Infinity
    -Infinity nul nullx True [] [1] {} 1,2 1}{""".split()
TEXTS = [
    *b"a b 007 1.0 1.5 1e3 true TRUE NaN 2026-01-05T00:00:00Z 1767225600 [4] {} , :".split(),
    *(
        b"",
        b" ",
        b" 3 ",
        b"a\nb",
        b"a\tb",
        b"\\u00e9",
        b'\\"',
        b"\\",
        b"\\ud800",
        b"\xc3\xa9",
        b"\xff",
        b"\xc3",
    ),
]


def random_message(generator, shape, usual):
    def value(text):
        if generator.random() > 0.06:
            return text
        return generator.choice([*BARE, b"", b"1 ", b"9" * 5000, *(b'"%s"' % quoted for quoted in TEXTS)])

    message = shape % tuple(map(value, usual))
    oddities = [None, b"", message * 2, message[:-3], b"\xef\xbb\xbf" + message, message + b"\n" + message]
    return generator.choice(oddities) if generator.random() < 0.03 else message


@pytest.mark.parametrize("seed", range(25))
def test_both_decoders_accept_reject_and_read_alike(seed):
    generator, decoder = random.Random(seed), StencilDecoder(FIELDS, fewest_rows=8)
    kinds = [(shape, generator.choices([b"12", b"2.25", b'"a"', b'"3"', b"null"], k=5)) for shape in SHAPES]
    for _ in range(3):
        assert_decoded_alike(
            decoder, [random_message(generator, *generator.choice(kinds)) for _ in range(1200)]
        )


def test_short_decimals_are_the_floats_that_python_reads():
    generator = random.Random(0)
    texts = [
        f"{generator.uniform(-1, 1) * 10 ** generator.randint(0, 7):.{generator.randint(0, 6)}f}"
        for _ in range(9000)
    ]
    texts = [text for text in texts if len(text) <= 8]
    batch = StencilDecoder(FIELDS).decode(
        pa.array([f'{{"y":{text}}}'.encode() for text in texts], pa.binary())
    )
    assert batch["y"].numbers.values.tolist() == list(map(float, texts))


def test_only_the_odd_messages_reach_the_general_decoder(monkeypatch):
    decoder, sizes, decode = StencilDecoder(FIELDS), [], JsonDecoder.decode
    messages = [SHAPES[0] % (b'"a"', b"%d" % row, b"%d.5" % row, b"null", b"-1") for row in range(1000)]
    decoder.decode(pa.array(messages, pa.binary()))
    monkeypatch.setattr(
        JsonDecoder, "decode", lambda self, array: sizes.append(len(array)) or decode(self, array)
    )
    batch = decoder.decode(pa.array([*messages, b"junk"], pa.binary()))
    assert sizes == [1]
    assert batch["y"].numbers.values[:1000].tolist() == [row + 0.5 for row in range(1000)]
