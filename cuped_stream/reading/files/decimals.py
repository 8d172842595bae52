"""Numbers as spreadsheets show them, respelled as plain ones: 1.234,5 € becomes 1234.5."""

from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.reading.files.request import Request, quoted

_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|JPY|CHF|CAD|AUD|INR|kr\.?|zł|Kč)"
_UNIT = rf"{_CURRENCY}|%"
_MARK_NAMES = {".": "point", ",": "comma"}
_SETTLE = "Say which it is with --decimal point (1,234.5) or --decimal comma (1.234,5)."


def _pattern(mark: str, group: str) -> str:
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:[{sign}]\d{{3}})+" for sign in (group, " ", "'’"))
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return rf"^[+-]?(?:(?:\d+|{grouped}{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class _Reading(NamedTuple):
    """A column's cells, and which of them are numbers under each decimal mark."""

    text: "pa.Array"
    bare: "pa.Array"
    """Without units, and with a plain minus sign in front."""
    fits: dict[str, "pa.Array"]

    def first_only(self, mark: str) -> int:
        """The first row that is a number under this mark alone, or -1."""
        return _first(pc.and_not(self.fits[mark], self.fits["," if mark == "." else "."]))

    def first_either(self, sign: str) -> int:
        """The first row like 1,234, which has this sign and is a different number under each mark."""
        return _first(pc.and_(pc.and_(*self.fits.values()), pc.match_substring(self.bare, sign)))


class DecimalMarks:
    """Each number column's decimal mark: given, shown by its own cells, or else by the other columns'."""

    def __init__(self, request: Request, delimiter: str | None) -> None:
        self._request, self._delimiter = request, delimiter
        self._given = request.options.decimal
        self._marks = dict.fromkeys(request.fields.numbers, self._given) if self._given else {}
        self._assumed: set[str] = set()
        """The columns whose marks no cell of theirs has shown yet."""
        self._units: dict[str, str] = {}

    def pointed(self) -> set[str]:
        return {name for name, mark in self._marks.items() if mark == "."}

    def respell(self, texts: dict[str, "pa.Array"], locate: Callable[[int], str]) -> dict[str, "pa.Array"]:
        readings = {name: self._read(name, text, locate) for name, text in texts.items()}
        if not self._given:
            for name, reading in readings.items():
                self._learn(name, reading, locate)
            for name, reading in readings.items():
                if name not in self._marks or name in self._assumed:
                    self._assume(name, reading, locate)
        return {name: _respelled(reading, self._marks.get(name, ".")) for name, reading in readings.items()}

    def _read(self, name: str, text: "pa.Array", locate: Callable[[int], str]) -> _Reading:
        bare = text
        if pc.any(pc.match_substring_regex(text, r"[^0-9.,eE+-]|-$")).as_py():
            # NFKC makes wide digits and odd spaces plain, but would also turn a footnote's ² into a digit.
            bare = pc.utf8_normalize(pc.replace_substring_regex(text, r"\p{No}", "?"), "NFKC")
            bare = pc.replace_substring(bare, "−", "-")
            self._check_units(name, bare, locate)
            bare = pc.replace_substring_regex(bare, rf"^([(+-]?) *{_CURRENCY} *", r"\1")
            bare = pc.replace_substring_regex(bare, rf" *(?:{_UNIT})([)-]?)$", r"\1")
            bare = pc.replace_substring_regex(pc.utf8_trim(bare, " "), r"^\((.*)\)$|^(.*)-$", r"-\1\2")
        fits = {mark: pc.match_substring_regex(bare, pattern) for mark, pattern in _PATTERNS.items()}
        return _Reading(text, bare, fits)

    def _check_units(self, name: str, text: "pa.Array", locate: Callable[[int], str]) -> None:
        pattern = rf"^[\d .,'’()+-]*(?P<unit>{_UNIT})[\d .,'’()+-]*$"
        units = pc.struct_field(pc.extract_regex(text, pattern), "unit")
        for unit in units.unique().drop_null().to_pylist():
            place = locate(_first(pc.equal(units, unit)))
            if self._units.setdefault(name, unit) != unit:
                raise self._request.error(
                    f"column {quoted(name)} mixes {self._units[name]} and {unit}. Convert it to one unit.",
                    place,
                )
            if unit == "%":
                self._request.note(f"% {name}", f"in column {quoted(name)}, 12% is read as 0.12.", place)

    def _learn(self, name: str, reading: _Reading, locate: Callable[[int], str]) -> None:
        """Take the column's mark from cells that fit only one. Raises if it contradicts the rows above."""
        shown = sorted((row, mark) for mark in _PATTERNS if (row := reading.first_only(mark)) >= 0)
        for row, mark in shown:
            if self._marks.setdefault(name, mark) != mark:
                raise self._request.error(
                    f"{quoted(reading.text[row].as_py())} in column {quoted(name)} needs a decimal "
                    f"{_MARK_NAMES[mark]}, but the rows above were read with a decimal "
                    f"{_MARK_NAMES[self._marks[name]]}. {_SETTLE}",
                    locate(row),
                )
            self._assumed.discard(name)

    def _assume(self, name: str, reading: _Reading, locate: Callable[[int], str]) -> None:
        """Take the other columns' mark, or else the usual one. Raises if a cell like 1,234 leaves doubt."""
        shown = {mark for other, mark in self._marks.items() if other not in self._assumed}
        # Semicolons are what a spreadsheet writes where the comma is the decimal mark.
        usual = None if self._delimiter == ";" else "."
        mark = self._marks.get(name) or (next(iter(shown)) if len(shown) == 1 else usual)
        for sign in _PATTERNS:
            if (row := reading.first_either(sign)) < 0:
                continue
            cell = f"{quoted(reading.text[row].as_py())} in column {quoted(name)}"
            if mark is None or (shown != {mark} and sign != usual):
                raise self._request.error(
                    f"the {_MARK_NAMES[sign]} of {cell} may mark decimals or thousands. {_SETTLE}",
                    locate(row),
                )
            if "," in (sign, mark, *shown) or (not shown and self._delimiter in ("\t", "|")):
                advice = (
                    f"{cell} is read with a decimal {_MARK_NAMES[mark]}. If that is wrong, use --decimal."
                )
                self._request.note(f"decimal {name}", advice, locate(row))
        if mark:
            self._marks[name] = mark
            self._assumed.add(name)


def _respelled(reading: _Reading, mark: str) -> "pa.Array":
    plain = reading.bare
    if mark == "." and plain is reading.text and not pc.any(pc.match_substring(plain, ",")).as_py():
        return plain
    group_signs = "," if mark == "." else "."
    if plain is not reading.text:  # it has more than digits, points and commas
        group_signs += " '’"
    for sign in group_signs:
        plain = pc.replace_substring(plain, sign, "")
    plain = pc.replace_substring(plain, ",", ".")
    plain = pc.if_else(pc.match_substring(reading.text, "%"), _suffixed(plain, "e-2"), plain)
    # Left as it is, 1.5 would pass as a number in a column of decimal commas.
    misfit = pc.and_(pc.match_substring(reading.bare, "."), reading.fits["."])
    other = pc.if_else(misfit, "NaN", reading.text) if mark == "," else reading.text
    return pc.if_else(reading.fits[mark], plain, other)


def _suffixed(text: "pa.Array", suffix: str) -> "pa.Array":
    return pc.binary_join_element_wise(text, suffix, "")


def _first(mask: "pa.Array") -> int:
    return int(pc.index(mask, True).as_py())
