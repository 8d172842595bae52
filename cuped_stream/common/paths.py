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
    array, rest = path[: match.start()], path[match.end() :]
    key, value = match.groups()
    if key is None:
        return Step(array, None, None, rest)
    return Step(array, key.strip(), value.strip().strip("\"'"), rest)


def parents_of(paths: Iterable[str]) -> set[str]:
    """What comes before each dot of these paths: a and a.b for a.b.c."""
    return {path[:at] for path in paths for at, sign in enumerate(path) if sign == "."}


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
        spellings = [path]
        if EXPERIMENT in path:
            spellings += [path.replace(EXPERIMENT, experiment) for experiment in experiments]
        for spelling in spellings:
            found.append(spelling)
            if step := first_step(spelling):
                found.append(step.array)
    return tuple(dict.fromkeys(found))
