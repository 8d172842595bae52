"""Where a config's values come from: a TOML file, then the environment."""

import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cuped_stream.errors import ConfigError

_PREFIX = "CUPED_"


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"Cannot read {os.fspath(path)}: {error.strerror}. Check --config.") from None
    except ValueError as error:
        raise ConfigError(f"{os.fspath(path)} is not valid TOML: {error}") from None


def apply_environment(data: dict[str, Any], environment: Mapping[str, str]) -> list[str]:
    """Write each CUPED_SECTION__KEY into `data`, and return the names of those found."""
    names = sorted(name for name in environment if name.startswith(_PREFIX) and "__" in name)
    for name in names:
        *tables, key = name.removeprefix(_PREFIX).split("__")
        table = data
        for part in tables:
            table = table.setdefault(_spelling_in(table, part), {})
            if not isinstance(table, dict):
                raise ConfigError(f"{name}: {part.lower()} is not a table, so it has no keys to override")
        table[_spelling_in(table, key)] = _parse(name, environment[name])
    return names


def _spelling_in(table: dict[str, Any], part: str) -> str:
    return next((key for key in table if key.lower() == part.lower()), part.lower())


def _parse(name: str, text: str) -> object:
    if name.endswith(("PASSWORD", "USERNAME")) or not text.lstrip().startswith(("[", "{")):
        return text
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text  # an IPv6 address starts with a bracket too; validation judges the rest
