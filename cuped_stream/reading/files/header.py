"""Finding a table's header, and in it the columns that a config names."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cuped_stream import limits
from cuped_stream.common.text import suggestion
from cuped_stream.reading.files.request import Request, quoted

_NAMES_SHOWN = 12


class Likeness(NamedTuple):
    """How much some rows look like the wanted table. The greater is the likelier."""

    wanted_names: int = 0
    is_table: bool = False
    regularity: float = 0
    """The share of rows that have the usual width. A little is added for that width, to break ties."""


def _folded(name: str) -> str:
    return re.sub(r"[\s_.\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name[:1000]).casefold())


def _holders(path: str) -> Iterator[str]:
    """The columns that may hold a path: its own, then those with it nested inside."""
    while path:
        yield path
        path = path.rpartition(".")[0]


def _matches(names: Sequence[str], paths: Sequence[str]) -> dict[str, tuple[str, list[int]]]:
    """For each path that is found, the config's spelling of its column, and the columns that fit."""
    exact, loose, spelled = defaultdict(list), defaultdict(list), set(paths)
    for index, name in enumerate(names[: limits.COLUMNS]):
        exact[name.strip()].append(index)
        if name.strip() not in spelled and (folded := _folded(name)):
            loose[folded].append(index)
    found = {}
    for path in paths:
        for holder in _holders(path):
            if indices := exact.get(holder.strip()) or loose.get(_folded(holder)):
                found[path] = holder, indices
                break
    return found


def best_header(rows: Sequence[Sequence[str]], paths: Sequence[str]) -> tuple[Likeness, int]:
    """How much the rows look like the wanted table, and which of them is its header.

    The header is the row with the most wanted names, or failing that the first full one.
    """
    if not rows:
        return Likeness(), 0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    candidates = rows[: limits.TITLE_ROWS + 1]
    named = [len(_matches(row, paths)) if paths else 0 for row in candidates]
    # The first cell does not count: pandas leaves its index without a name.
    filled = [sum(1 for cell in row[1 : limits.COLUMNS] if cell.strip()) for row in rows]
    usually_filled, _ = Counter(filled).most_common(1)[0]
    first_full = next((index for index in range(len(candidates)) if filled[index] >= usually_filled), 0)
    index = named.index(max(named)) if any(named) else first_full
    is_table = width > 1 and abs(len(rows[index]) - width) <= 1
    return Likeness(max(named), is_table, count / len(rows) + min(width, 100) / 1e4), index


def choose_columns(names: Sequence[str], request: Request, place: str) -> dict[str, int]:
    """The columns to read, each under the config's spelling if it has one, in the file's order."""
    if len(names) > limits.COLUMNS:
        raise request.error(f"the columns are over the limit of {limits.COLUMNS:,}. Export fewer.", place)
    found = _matches(names, request.fields.paths)
    lacking = request.fields.lacking(found)
    if missing := [path for path in lacking if path in request.fields.required]:
        raise request.error(_describe_missing(missing, names), place)
    for path in lacking[:_NAMES_SHOWN]:
        request.note(f"column {path}", f"{_no_column(path, names)} It counts as empty.", place)
    chosen = {}
    for holder, (index, *others) in found.values():
        if others:
            raise request.error(
                f"columns {index + 1} and {others[0] + 1} are both named {quoted(holder)}. "
                "Rename or remove one.",
                place,
            )
        chosen[holder] = index
    if request.every_column:
        taken = set(chosen.values())
        for index, name in enumerate(map(str.strip, names)):
            if name and index not in taken:
                chosen[f"{name} ({index + 1})" if name in chosen else name] = index
    return {name: chosen[name] for name in sorted(chosen, key=chosen.__getitem__)}


def _no_column(path: str, names: Sequence[str]) -> str:
    known = [name.strip()[: limits.NAME_CHARACTERS] for name in names]
    return f"there is no column {quoted(path)}.{suggestion(path, known)}"


def _describe_missing(missing: list[str], names: Sequence[str]) -> str:
    known = [name.strip() for name in names if name.strip()]
    causes = " Also, ".join(_no_column(path, names) for path in missing[:3])
    listed = ", ".join(map(quoted, known[:_NAMES_SHOWN])) + (", …" if len(known) > _NAMES_SHOWN else "")
    advice = "Name the sign between columns with --delimiter." if len(known) == 1 else "Use these names."
    return f"{causes} The header has {listed}. {advice}"
