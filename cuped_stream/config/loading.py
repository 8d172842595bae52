"""Where a config's values come from: a TOML file, then the environment."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cuped_stream import limits
from cuped_stream.common.charsets import WESTERN, decode_as, marked_encoding
from cuped_stream.errors import ConfigError

_PREFIX = "CUPED_"
_KEY_PARTS = 64
# tomllib takes time and memory that grow with the square of a dotted key's length.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_KEY_PARTS}}}"""
)
_SLIPS = {
    r"[“”„‘’«»]": 'The line has curly quotes, as word processors write them. Use straight ones: "',
    r"[\xa0\u2000-\u200b\u202f\u3000\ufeff]": "The line has a no-break or invisible space. Type it again.",
    r"^\s*```": "Remove the code fence (```).",
    r"^\s*[{]\\rtf": "Save the file as plain text.",
    r'"[^"]*\\[^"\\]': "In double quotes a backslash starts an escape. Write a path in single quotes.",
    r"=\s*(?:True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"=\s*[0-9]+,[0-9]": "Write numbers with a decimal point.",
    r"=\s*(?!true|false)[0-9]*[^\W\d]": "Text needs double quotes around it.",
    r"^\s*[\w-]+:": "TOML has = between a key and its value.",
}


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    name = os.fspath(path)
    try:
        with Path(path).open("rb") as file:
            data = file.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read {name}: {error.strerror}. Check --config.") from None
    if len(data) > limits.CONFIG_BYTES:
        limit = f"{limits.CONFIG_BYTES // limits.MIB} MiB"
        raise ConfigError(f"{name} is over the limit of {limit} for a config. Check --config.")
    encoding = marked_encoding(data) or "utf-8"
    try:
        return _parse_toml(data.decode(encoding), name)
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
    # A wrong guess at a code page would change a name, but in a comment it changes nothing.
    if encoding == "utf-8":
        parsed = _parse_toml(decode_as(data, WESTERN), name)
        with suppress(ConfigError):
            if parsed == _parse_toml(data.decode(errors="replace"), name):
                return parsed
    raise ConfigError(f"{name}, line {line}: this is not {encoding.upper()} text. Save the file as UTF-8.")


def _parse_toml(text: str, name: str) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
    try:
        if not _DEEP_KEY.search(text):
            return tomllib.loads(text)
    except RecursionError:
        pass
    except ValueError as error:
        raise ConfigError(f"{name} is not valid TOML: {error}. {_advice(text, str(error))}") from None
    raise ConfigError(f"{name} nests keys or lists far deeper than any config does. Check --config.")


def _advice(text: str, problem: str) -> str:
    """The likely slip on the line that tomllib names. Never the line itself: it may hold a password."""
    match = re.search(r"at line (\d+)", problem)
    index = int(match[1]) - 1 if match else -1  # with no number, it is at the end of the text
    line = text.split("\n")[index][:1000]
    slips = (advice for pattern, advice in _SLIPS.items() if re.search(pattern, line))
    return next(slips, "Correct it there.")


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
    if name.endswith(("PASSWORD", "USERNAME", "SECRET")) or not text.lstrip().startswith(("[", "{")):
        return text
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text  # an IPv6 address starts with a bracket too; validation judges the rest
