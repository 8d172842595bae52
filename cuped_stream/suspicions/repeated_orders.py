"""One order is logged again, as when its receipt is reloaded, and counts each time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cuped_stream.common.clock import DAY
from cuped_stream.common.paths import choices_of
from cuped_stream.common.text import words_of
from cuped_stream.config.aggregate import Aggregate
from cuped_stream.plan import Plan
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions.fixes import Fix, either, table_of
from cuped_stream.suspicions.naming import has_words, is_named, name_of
from cuped_stream.suspicions.rows import Rows, spread
from cuped_stream.suspicions.uses import titled, uses_of

ORDER_IDS = (
    "(?:order|transaction|txn|trans|purchase|invoice|receipt|booking|payment|charge)_?(?:id|uuid|number|no|ref)$"
    "|^tr_orderid$"
)
# What a tracker adds to each message, whatever it is about.
_OF_THE_MESSAGE = (
    r"\w*(?:time|timestamp|tstamp)|date|ts|at$|(?:message|msg|insert|event|request|trace|span|hit)_?id|^uuid$"
    "|session|sessionid|sequence|seq|batch|bundle|offset|engagement|entrances|referrer|pageview|page_view|ip"
)
# Such events are about an order, and rightly come many times for one.
_LOOKS = r"(?:view|click|tap|open|track|search|attempt|fail|error|retr|page|screen|updat|chang|support)\w*"
_SALES = (
    r"(?:order|purchas|transact|checkout|pay|paid|book|sale|sold|buy|bought|receipt|conver|subscri|charge)\w*"
)
_FEWEST_REPEATS = 3
_LEAST_SHARE = 0.005
_MOST_UNLIKE = 0.25
_PAIRS_COMPARED = 150


class _Repeats(NamedTuple):
    pairs: list[tuple[int, int]]
    """Each first row, and a later one that says the same."""
    share: float
    are_items: bool
    """Whether an order has several different rows, so that its id is no row's id."""


def suspicions(plan: Plan, sample: Sequence[Rows]) -> Iterator[Suspicion]:
    for rows in sample:
        if plan.is_events and rows.changes is None:
            found = (_judge(rows, path) for path in sorted(rows.named(ORDER_IDS), key=len))
            if suspicion := next(filter(None, found), None):
                yield suspicion


def _judge(rows: Rows, path: str) -> Suspicion | None:
    repeated, itemized = {}, []
    for use in uses_of(rows.plan):
        if isinstance(use.outcome, Aggregate) and use.outcome.aggregate in ("sum", "count", "each"):
            repeats = _repeats(rows, rows.selected(use.outcome), path)
            if repeats.are_items:
                itemized.append(use.metric)
            elif repeats.share >= _LEAST_SHARE and _counts_sales(use.outcome):
                repeated[use.metric] = repeats
    if not repeated:
        return None
    repeats = next(iter(repeated.values()))
    first, again = repeats.pairs[0]
    message = (
        f"About {repeats.share:.1%} of the sampled events of {titled(repeated)} repeat an earlier one, with "
        f"the same {path!r}, and differ only in their time and message id: {rows.cite(again, path)} "
        f"repeats that at {rows.place(first)}. Each of them counts."
    )
    fix = Fix()
    if itemized:
        fix.comment(
            f"An order has several events of {titled(itemized)}. First give those a source of their own."
        )
    fix.put(table_of(rows), event_id=either([path, rows.input.event_id]))
    return rows.suspicion("repeated_orders", repeated, path, message, fix)


def _counts_sales(outcome: Aggregate) -> bool:
    """Other events that carry an order's id, such as a chat's messages, may well have many of one."""
    is_money = bool(outcome.field and is_named(outcome.field, "revenue|value|amount|total|price"))
    names = map(words_of, outcome.events)
    return is_money or any(has_words(name, _SALES) and not has_words(name, _LOOKS) for name in names)


def _repeats(rows: Rows, selected: list[int], path: str) -> _Repeats:
    orders, message_ids, times = rows.ids(path), rows.ids(rows.input.event_id), rows.times
    owners = [unit or alias for unit, alias in zip(rows.units, rows.ids(rows.input.alias), strict=True)]
    owners_of_order = defaultdict(set)
    counted: dict[object, int] = {}
    for row in sorted(selected, key=times.__getitem__):
        if orders[row] and owners[row]:
            owners_of_order[orders[row]].add(owners[row])
            counted.setdefault((owners[row], message_ids[row] or row), row)
    first_of: dict[object, int] = {}
    pairs = []
    for row in counted.values():
        first = first_of.setdefault((owners[row], rows.events[row], orders[row]), row)
        # An id that many people have, such as "(not set)", is no order's. Instalments are days apart.
        if first != row and len(owners_of_order[orders[row]]) == 1 and times[row] - times[first] < DAY:
            pairs.append((first, row))
    if len(pairs) < _FEWEST_REPEATS:
        return _Repeats([], 0, are_items=False)
    compared = [pairs[place] for place in spread(range(len(pairs)), _PAIRS_COMPARED)]
    alike = [pair for pair in compared if _say_the_same(rows, *pair)]
    if len(alike) < (1 - _MOST_UNLIKE) * len(compared):
        return _Repeats([], 0, are_items=True)
    return _Repeats(alike, len(alike) / len(compared) * len(pairs) / len(selected), are_items=False)


def _say_the_same(rows: Rows, first: int, later: int) -> bool:
    one, other = rows.leaves([first, later])
    roles = {*choices_of(str(rows.input.time)), *choices_of(rows.input.event_id or "")}
    # The items of an order are logged at one time, and may differ in nothing but an id.
    is_later = rows.times[first] != rows.times[later]
    return all(
        path in roles or is_named(path, _OF_THE_MESSAGE) or (is_later and name_of(path) == "id")
        for path in one.keys() | other.keys()
        if one.get(path) != other.get(path)
    )
