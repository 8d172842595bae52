"""Which encoding a text file is in. Config files and data files share this."""

import codecs
import re

WESTERN = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "cp950", "gb18030"]
_SAMPLE_BYTES = 65_536


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's start gives away: by a byte-order mark, or by UTF-16's zero bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if re.match(rb"(?:[^\0]\0){4}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){4}", head) else None


def likely_code_page(data: bytes) -> str:
    """A guess for text that is not UTF-8. Only runs of such bytes point to a script other than Latin."""
    words = re.findall(rb"[\x80-\xff][@-\xff]*", data[:_SAMPLE_BYTES])
    sample = b" ".join(dict.fromkeys(words))
    text = sample.decode(errors="replace")
    faults = text.count("\ufffd")
    is_mostly_utf8 = 3 * faults < sum(not sign.isascii() for sign in text)
    if is_mostly_utf8 or not re.search(rb"[\x80-\xff]{3}", sample):
        return WESTERN
    from charset_normalizer import from_bytes  # slow to import, and seldom needed

    best = from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else WESTERN


def decode_as(data: bytes, code_page: str) -> str:
    """Decode under a guess. UTF-8 among Western bytes is kept, as files that two programs wrote need."""
    if code_page == WESTERN:
        return data.decode("utf-8", "cuped-western")
    return data.decode(code_page, "backslashreplace")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(WESTERN, "backslashreplace"), error.end


codecs.register_error("cuped-western", _as_western)
