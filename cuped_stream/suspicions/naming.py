"""The paths that a message has, and what their names say."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

from cuped_stream import limits
from cuped_stream.common.paths import choices_of, first_step
from cuped_stream.common.text import encodable, label_of, words_of
from cuped_stream.reading.paths import parsed

_DEPTH = 6
_ITEMS_OF_A_LIST = 8
_KEYED_ITEMS = 200


def leaves_of(message: object) -> dict[str, object]:
    """Each value of a parsed message, under the path that a config would give it."""
    if isinstance(message, dict) and "payload" in message:
        message = {key: value for key, value in message.items() if key != "schema"}  # Kafka Connect's
    return dict(_leaves(message, "", _DEPTH))


def _leaves(value: object, path: str, depth: int) -> Iterator[tuple[str, object]]:
    if isinstance(value, str) and value.startswith(("{", "[")):
        value = parsed(value) or value
    if not isinstance(value, dict | list):
        if value is not None and value != "":
            yield path, value
    elif depth and value and isinstance(value, list) and all(map(_is_keyed, value)):
        for pair in reversed(value[:_KEYED_ITEMS]):  # of a repeated key, the first counts
            yield from _leaves(pair["value"], f"{path}[key={pair['key']}].value", depth - 1)
    elif depth:
        children = value.items() if isinstance(value, dict) else enumerate(value[:_ITEMS_OF_A_LIST])
        for key, child in islice(children, limits.COLUMNS):
            yield from _leaves(child, f"{path}.{key}" if path else str(key), depth - 1)


def _is_keyed(item: object) -> bool:
    """Whether it is a key and a value, as GA4 and OpenTelemetry list them."""
    if not isinstance(item, dict) or item.keys() != {"key", "value"}:
        return False
    return isinstance(item["key"], str) and bool(re.fullmatch(r"[^\[\]\"']+", item["key"]))


def can_be_configured(path: str) -> bool:
    is_text = label_of(path) is not None and encodable(path) == path
    return is_text and len(path) <= limits.NAME_CHARACTERS and choices_of(path) == (path,)


@lru_cache(maxsize=4096)
def name_of(field: str) -> str:
    """What a path calls its field, in words. Both order.id and params[key=order_id].value are order_id."""
    path = choices_of(field)[0]
    if (step := first_step(path)) and step.value:
        return words_of(step.value)
    *parents, last = map(words_of, path.split("."))
    return f"{parents[-1]}_{last}" if parents and last in ("id", "key", "uuid", "code") else last


def is_named(field: str, pattern: str) -> bool:
    """Whether some whole words of the field's name match."""
    return has_words(name_of(field), pattern)


def has_words(words: str, pattern: str) -> bool:
    return bool(re.search(f"(?:^|_)(?:{pattern})(?:_|$)", words))


def parent_of(path: str) -> str:
    """With its dot: "after." for after.id, and "" for id."""
    return path[: path.rfind(".") + 1]
