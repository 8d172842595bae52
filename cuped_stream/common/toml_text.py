"""Writing TOML with comments. Users' names go in as quoted text, whatever they hold."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from datetime import datetime

from cuped_stream.common.paths import choices_of
from cuped_stream.common.text import printable

Value = str | float | datetime | list[str] | Mapping[str, "Value"]
_WIDTH = 96


class Lines:
    """A TOML file that is being written, line by line."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self.doubts: list[str] = []

    def comment(self, text: str) -> None:
        self._lines.append(f"# {printable(text)}")

    def paragraph(self, text: str) -> None:
        for line in textwrap.wrap(printable(text), _WIDTH, break_long_words=False, break_on_hyphens=False):
            self.comment(line)

    def doubt(self, text: str) -> None:
        """Something that the reader has to settle. The text names the key or the flag that does."""
        if text not in self.doubts:
            self.doubts.append(text)
        self.paragraph(f"UNSURE: {text}")

    def table(self, *names: str) -> None:
        self._lines += ["", f"[{'.'.join(map(_key, names))}]"]

    def put(self, key: str, value: Value, comment: str = "") -> None:
        self._add(f"{key} = {spelled(value)}", comment)

    def put_lines(self, key: str, entries: Iterable[str]) -> None:
        """A list with one entry, which is TOML already, on each line."""
        self._lines += [f"{key} = [", *(f"  {entry}," for entry in entries), "]"]

    def guess(self, key: str, value: Value, comment: str) -> None:
        self.put(key, value, f"GUESS: {comment}")

    def offer(self, key: str, value: Value, comment: str) -> None:
        """A key that stays switched off."""
        self._add(f"# {key} = {spelled(value)}", comment)

    def _add(self, line: str, comment: str) -> None:
        if comment and len(line + comment) > _WIDTH:
            self.comment(f"{comment[0].upper()}{comment[1:]}:")
        elif comment:
            line += f"  # {printable(comment)}"
        self._lines.append(line)

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"


def spelled(value: Value) -> str:
    if isinstance(value, str) and len(paths := choices_of(value)) > 1:
        return spelled(list(paths))
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {spelled(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(spelled, value))}]"
    if isinstance(value, datetime):
        return value.isoformat().replace("+00:00", "Z")
    return _quoted(value) if isinstance(value, str) else str(value).lower()


def _quoted(text: str) -> str:
    return f'"{"".join(map(_escaped, text))}"'


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _escaped(character: str) -> str:
    if character in '"\\':
        return f"\\{character}"
    return character if character.isprintable() else f"\\U{ord(character):08X}"
