"""Users' text: one spelling for each name, and a safe one for terminals and logs."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable

WHOLE_NUMBER_PATTERN = r"^(-?(?:0|[1-9][0-9]*))\.0+$"
_WHOLE_NUMBER = re.compile(WHOLE_NUMBER_PATTERN)
WHITESPACE = " \t\r\n\xa0"


def label_of(value: object) -> str | None:
    """The name that a value stands for: 1, 1.0, "1" and "1.0" are all "1", while "007" stays."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        return str(int(value)) if value.is_integer() else repr(value)
    if isinstance(value, int):
        return str(value)
    if not isinstance(value, str):
        return None
    # macOS and Windows spell an accented letter in different ways.
    name = unicodedata.normalize("NFC", encodable(value)).strip(WHITESPACE)
    if name.lower() in ("true", "false"):
        return name.lower()
    return _WHOLE_NUMBER.sub(r"\1", name) or None


def words_of(text: str) -> str:
    """orderId, "Order ID" and $order_id are all order_id."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text))).lower()


def encodable(text: str) -> str:
    """The text with each lone surrogate spelled out, since UTF-8 cannot hold one."""
    return text if text.isascii() else text.encode("utf-8", "backslashreplace").decode()


def printable(text: str) -> str:
    """The text on one line, with control characters spelled out."""
    if text.isprintable():
        return text
    return "".join(sign if sign.isprintable() else sign.encode("unicode_escape").decode() for sign in text)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.6)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
