"""Dates as people write them, respelled in ISO 8601."""

import re
from collections.abc import Callable
from datetime import datetime

import pyarrow as pa

from cuped_stream.common.arrays import Ints
from cuped_stream.reading.files.request import Request, quoted

_ORDERS = ("dmy", "mdy", "ymd")
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/. ] ?(\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ] ?(\d{1,4})"
    r"|((?:19|20)\d\d)(\d\d)(\d\d))"
    r"(?:(?:t|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)? ?(?:([+-])(\d\d?)(?::?(\d\d))?)?)?",
    re.ASCII,
)


def readings_of(text: str) -> dict[str, str]:
    """The ISO time that a text stands for under each order of day, month and year that fits it."""
    match = _MOMENT.fullmatch(" ".join(text.lower().split())) if len(text) < 100 else None
    if not match:
        return {}
    # A date is three parts with signs between, or else compact, as 20260105 is.
    first, second, third, year, month, day, *clock_parts = match.groups()
    if (clock := _clock(*clock_parts)) is None:
        return {}
    dates = _dates(first, second, third) if first else dict.fromkeys(_ORDERS, (year, month, day))
    return {order: iso for order, date in dates.items() if (iso := _iso(date, clock))}


def _dates(first: str, second: str, third: str) -> dict[str, tuple[str, ...]]:
    """The year, month and day that these parts are under each order that could have written them."""
    dates: dict[str, tuple[str, ...]] = {
        "dmy": (third, second, first),
        "mdy": (third, first, second),
        "ymd": (first, second, third),
    }
    if first.isalpha():
        return dict.fromkeys(_ORDERS, dates["mdy"])
    if len(first) == 4:
        return dict.fromkeys(_ORDERS, dates["ymd"])
    if second.isalpha():
        return dict.fromkeys(_ORDERS, dates["dmy"])
    if not len(first) == len(second) == len(third) == 2:
        del dates["ymd"]
    return dates


def _clock(*parts: str | None) -> str | None:
    hour, minute, second, fraction, half, sign, zone_hours, zone_minutes = parts
    hours = int(hour or 0)
    if (half and not 1 <= hours <= 12) or int(zone_minutes or 0) > 59:
        return None
    if half:
        hours = hours % 12 + (12 if half == "p" else 0)
    zone = f"{sign or '+'}{zone_hours or 0:0>2}:{zone_minutes or '00'}"
    microseconds = (fraction or "")[:6].ljust(6, "0")
    return f"{hours:02}:{minute or '00'}:{second or '00'}.{microseconds}{zone}"


def _iso(date: tuple[str, ...], clock: str) -> str | None:
    year, month, day = date
    if len(year) == 2:
        year = ("20" if year < "69" else "19") + year  # as POSIX reads it
    iso = f"{year}-{_MONTHS.get(month, month):0>2}-{day:0>2}T{clock}"
    try:
        datetime.fromisoformat(iso)
    except ValueError:
        return None
    return iso if len(year) == 4 else None


class DateSpelling:
    """One time column, and the orders of day, month and year that all its cells so far allow."""

    def __init__(self, name: str, request: Request) -> None:
        self._name, self._request = name, request
        self._given = request.options.date_order
        self._orders = [self._given] if self._given else list(_ORDERS)

    def respell(self, text: "pa.Array", rows: Ints, locate: Callable[[int], str]) -> "pa.Array":
        cells: list[str] = text.to_pylist()
        first_rows = {cells[row]: row for row in reversed(rows.tolist())}
        readings = {cell: readings_of(cell) for cell in sorted(first_rows, key=first_rows.__getitem__)}

        def place(cell: str) -> str:
            return locate(first_rows[cell])

        if not self._given:
            self._narrow(readings, place)
        respelled = {cell: found.get(self._orders[0], cell) for cell, found in readings.items()}
        if unread := next((cell for cell, iso in respelled.items() if iso == cell and cell.strip()), None):
            self._note_unread(unread, place(unread))
        return pa.array([respelled.get(cell, cell) for cell in cells], pa.string())

    def _narrow(self, readings: dict[str, dict[str, str]], place: Callable[[str], str]) -> None:
        """Drop the orders that some cell rules out. Raises if none is left, or those left disagree."""
        dated = {cell: found for cell, found in readings.items() if found}
        for cell, found in dated.items():
            if not (orders := [order for order in self._orders if order in found]):
                raise self._request.error(
                    f"{self._cell(cell)} does not fit the order of the dates above ({self._orders[0]}). "
                    f"{_settle([*self._orders, *found])}",
                    place(cell),
                )
            self._orders = orders
        for cell, found in dated.items():
            meanings = list(dict.fromkeys(found[order][:10] for order in self._orders))
            if len(meanings) > 1 and re.match(r"\s*\d\d?\. ?\d\d?\. ?\d{4}", cell):
                self._orders = ["dmy"]  # wherever dates are written with points, the day comes first
            elif len(meanings) > 1:
                raise self._request.error(
                    f"{self._cell(cell)} may be {' or '.join(meanings)}. {_settle(self._orders)}", place(cell)
                )

    def _note_unread(self, cell: str, place: str) -> None:
        advice = "Write times as 2026-01-05T09:30:00Z."
        if re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", cell):
            advice = "If it is a spreadsheet's day number, format the column as dates and save it again."
        self._request.note(f"time {self._name}", f"{self._cell(cell)} is no time. {advice}", place)

    def _cell(self, cell: str) -> str:
        return f"{quoted(cell)} in column {quoted(self._name)}"


def _settle(orders: list[str]) -> str:
    return f"Say which it is with {' or '.join(f'--date-order {order}' for order in orders)}."
