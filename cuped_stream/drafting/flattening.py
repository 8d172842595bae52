"""From nested rows to the paths that a config would give their values."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

from cuped_stream import limits
from cuped_stream.common.paths import Step, choices_of, first_of
from cuped_stream.common.text import encodable, label_of
from cuped_stream.reading.paths import parsed, picked

EVALUATION = "[name=feature_flag.evaluation]"
"""Picks a flag's evaluation from the events of one of OpenTelemetry's spans."""
_DEPTH = 6
_ITEMS_OF_A_LIST = 8
_KEYED_ITEMS = 200
_TYPED = re.compile(r"(.*\]\.value\.)(string|double|float|int)_value")


def flat_rows(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    flat = [dict(_flatten(_without_envelope(row), "", _DEPTH)) for row in rows]
    names = _typed_names({path for row in flat for path in row})
    return [{names.get(path, path): value for path, value in row.items()} for row in flat] if names else flat


def is_usable_name(name: str) -> bool:
    is_text = label_of(name) is not None and encodable(name) == name
    return is_text and len(name) <= limits.NAME_CHARACTERS and choices_of(name) == (name,)


def _without_envelope(row: dict[str, Any]) -> dict[str, Any]:
    """Kafka Connect's schema holds no data."""
    payload = row.get("payload")
    if not (isinstance(payload, dict) and isinstance(row.get("schema", {}), dict)):
        return row
    return {key: value for key, value in row.items() if key != "schema"}


def _flatten(value: object, path: str, depth: int) -> Iterator[tuple[str, object]]:
    """The path and the value of everything that is at most `depth` levels inside a value."""
    if isinstance(value, str) and value.startswith(("{", "[")):
        value = parsed(value) or value
    if depth == 0 and isinstance(value, dict | list):
        return
    if isinstance(value, list) and value and all(map(_is_keyed, value)):
        for pair in reversed(value[:_KEYED_ITEMS]):  # of a repeated key, the first counts
            yield from _flatten(pair["value"], f"{path}[key={pair['key']}].value", depth - 1)
    elif isinstance(value, dict | list):
        if isinstance(value, list):
            yield from _of_evaluation(value, path)
        children = value.items() if isinstance(value, dict) else enumerate(value[:_ITEMS_OF_A_LIST])
        for key, child in islice(children, limits.COLUMNS):
            # A path can go on only through a key without a dot.
            if not ("." in str(key) and isinstance(child, dict | list)):
                yield from _flatten(child, f"{path}.{key}" if path else str(key), depth - 1)
    elif label_of(value) is not None and is_usable_name(path):
        yield path, value


def _of_evaluation(events: list[Any], path: str) -> Iterator[tuple[str, object]]:
    """The event's name and the unit, which all of a span's evaluations share, wherever they stand in it."""
    for rest in ("name", "attributes.feature_flag.context.id"):
        step = Step(path, "name", "feature_flag.evaluation", rest)
        if label_of(value := picked(events[:_KEYED_ITEMS], step)) is not None:
            yield f"{path}{EVALUATION}.{rest}", value


def _is_keyed(element: object) -> bool:
    """Whether an element of a list is a key and a value, with a key that a path can spell."""
    if not isinstance(element, dict) or element.keys() != {"key", "value"}:
        return False
    return bool(re.fullmatch(r"[^\[\]\"']+", label_of(element["key"]) or ""))


def _typed_names(paths: set[str]) -> dict[str, str]:
    """For each of GA4's typed paths, the list of paths that finds its value under any likely type.

    GA4 files a value under its type, and an amount that happens to be whole under another.
    """
    kinds: dict[str, set[str]] = defaultdict(set)
    for match in filter(None, map(_TYPED.fullmatch, paths)):
        prefix, kind = match.groups()
        kinds[prefix].add(kind)
    names: dict[str, str] = {}
    for prefix, seen in kinds.items():
        likely = seen if seen == {"string"} else seen | {"double", "int"}
        choices = [f"{prefix}{kind}_value" for kind in sorted(likely)]
        if all(map(is_usable_name, choices)):
            names |= dict.fromkeys(choices, first_of(choices))
    return names
