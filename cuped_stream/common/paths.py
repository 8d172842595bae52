"""The syntax of a field's name, beyond its dots. docs/configuration.md describes it."""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

EACH = "[*]"
EXPERIMENT = "{experiment}"
_STEP = re.compile(r"(?<=.)\[(?:\*|([^\[\]=]+)=([^\[\]]+))\](?:\.(?=.)|\Z)", re.DOTALL)


class Step(NamedTuple):
    """A path that is cut at its first `[key=value]` or `[*]`."""

    array: str
    key: str | None
    """None for `[*]`."""
    value: str | None
    rest: str


@lru_cache(maxsize=4096)
def first_step(path: str) -> Step | None:
    if not (match := _STEP.search(path)):
        return None
    key, value = (part and part.strip() for part in match.groups())
    return Step(path[: match.start()], key, value and value.strip("\"'"), path[match.end() :])


def first_of(paths: Sequence[str]) -> str:
    """One name for a list of paths. It is the list as TOML spells it, so it is fit to show."""
    return paths[0] if len(paths) == 1 else json.dumps(list(paths), ensure_ascii=False)


@lru_cache(maxsize=4096)
def choices_of(name: str) -> tuple[str, ...]:
    """The paths of a list, or else the one path."""
    if name.startswith('["'):
        with suppress(ValueError, RecursionError):
            paths = json.loads(name)
            if len(paths) > 1 and all(isinstance(path, str) and path for path in paths):
                return tuple(paths)
    return (name,)


def is_per_experiment(name: str) -> bool:
    return EACH in name or EXPERIMENT in name


def sources_of(name: str, experiments: Iterable[str] = ()) -> tuple[str, ...]:
    """The plain paths from which a field is worked out. Each path is among them, as a flat key."""
    found: list[str] = []
    for path in choices_of(name):
        if path != name:
            found += sources_of(path, experiments)
            continue
        for spelling in (path, *(path.replace(EXPERIMENT, one) for one in experiments if EXPERIMENT in path)):
            found += [spelling, step.array] if (step := first_step(spelling)) else [spelling]
    return tuple(dict.fromkeys(found))
