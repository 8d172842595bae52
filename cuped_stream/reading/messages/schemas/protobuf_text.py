"""A registry's Protobuf text, as protoc will take it.

Confluent's tools print and parse schemas without protoc. They use custom options that nothing imports, in
forms of their own, and write a map as its entries' message with `option map_entry = true`.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

_TOKEN = re.compile(r"""(//.*|/\*(?s:.*?)(?:\*/|\Z))|"(?:\\.|[^"\\\n])*+"?|'(?:\\.|[^'\\\n])*+'?|\w+|\S""")
_OPENING, _CLOSING = {"{", "["}, {"}", "]"}


class Plain(NamedTuple):
    text: str
    """Without those options, none of which changes how a body is read. Lines keep their numbers."""
    map_entries: set[str]
    """The messages that had `map_entry`, such as "Order.TagsEntry"."""


def plain_text(text: str) -> Plain:
    tokens = [token for token in _TOKEN.finditer(text) if not token[1]]
    words = [token[0] for token in tokens]
    dropped: list[int] = []
    map_entries: set[str] = set()
    scopes: list[str] = []
    at = 0
    while at < len(words):
        word, previous, last = words[at], words[at - 1] if at else ";", at
        if word == "option" and previous in (";", "{", "}"):
            last = _next_outside_brackets(words, at + 1, ";")
            if words[at + 1 : last] == ["map_entry", "=", "true"]:
                map_entries.add(".".join(scopes))
            if words[at + 1 : at + 2] in (["("], ["map_entry"]):
                dropped += range(at, last + 1)
        elif word == "[":
            last = _next_outside_brackets(words, at + 1, "]")
            dropped += _custom_options(words, at, last)
        elif word == "{":
            scopes.append(previous)
        elif word == "}" and scopes:
            scopes.pop()
        at = last + 1
    characters = list(text)
    for index in dropped:
        start, end = tokens[index].span()
        characters[start:end] = " " * (end - start)
    return Plain("".join(characters), map_entries)


def _custom_options(words: list[str], opening: int, closing: int) -> Iterator[int]:
    """The words to drop from a list in square brackets. The brackets go too if nothing is left in them."""
    has_kept, separator = False, opening
    while separator < closing:
        end = _next_outside_brackets(words, separator + 1, ",")
        if words[separator + 1] == "(":
            yield from range(separator + 1, end)
        if separator != opening and (words[separator + 1] == "(" or not has_kept):
            yield separator
        has_kept |= words[separator + 1] != "("
        separator = end
    if not has_kept:
        yield from (opening, closing)


def _next_outside_brackets(words: list[str], start: int, wanted: str) -> int:
    """Where that word comes next, or else the bracket that closes around `start`, or else the last word."""
    depth = 0
    for at in range(start, len(words)):
        if not depth and (words[at] == wanted or words[at] in _CLOSING):
            return at
        depth += (words[at] in _OPENING) - (words[at] in _CLOSING)
    return len(words) - 1
