"""Amounts in several currencies are taken for one kind of number."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from cuped_stream.common.arrays import Floats
from cuped_stream.config.aggregate import Aggregate, Factors
from cuped_stream.plan import Plan
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions.fixes import Fix, as_table
from cuped_stream.suspicions.naming import is_named, name_of
from cuped_stream.suspicions.rows import Rows
from cuped_stream.suspicions.uses import Use, uses_of

CURRENCIES = "currency|currencycode|ccy|curr|waehrung|währung|devise|moneda"
_MONEY = "revenue|amount|price|total|subtotal|value|spend|spent|sales|gmv|cost|profit|margin|fee|paid|cents"
ORIGINAL = "local|original|presentment"
# Roughly how many make a dollar. They tell converted amounts from raw ones, and are a first draft of `times`.
_PER_DOLLAR = {
    "USD": 1, "EUR": 0.9, "GBP": 0.77, "CHF": 0.85, "CAD": 1.4, "AUD": 1.5, "NZD": 1.7, "SGD": 1.3,
    "AED": 3.7, "SAR": 3.75, "ILS": 3.6, "PLN": 3.9, "RON": 4.5, "MYR": 4.4, "BRL": 5.5, "DKK": 6.7,
    "CNY": 7.2, "HKD": 7.8, "SEK": 10, "NOK": 10.5, "ZAR": 18, "MXN": 19, "CZK": 23, "TWD": 32,
    "THB": 34, "TRY": 38, "UAH": 41, "EGP": 49, "PHP": 57, "INR": 85, "RUB": 90, "KES": 130, "JPY": 150,
    "PKR": 280, "HUF": 360, "CLP": 950, "ARS": 1100, "KRW": 1400, "NGN": 1500, "COP": 4100,
    "IDR": 16000, "VND": 25000,
}  # fmt: skip
# Amounts "in cents" have these in whole units, as payment providers send them.
_WITHOUT_CENTS = ("JPY", "KRW", "VND", "CLP")
CONVERTED = "usd|eur|gbp|dollars?|euros?|converted|normali[sz]ed|reporting"
_FEWEST_AMOUNTS = 3
_UNLIKE = math.log(3)
_STANDARD_ERRORS = 3


class _Scale(NamedTuple):
    currency: str
    logs: Floats
    """Of the amounts' sizes."""
    example: tuple[Rows, int]

    @property
    def typical(self) -> float:
        return float(np.exp(np.median(self.logs)))


def suspicions(plan: Plan, sample: Sequence[Rows]) -> Iterator[Suspicion]:
    paths = dict.fromkeys(path for rows in sample for path in rows.named(CURRENCIES))
    for use in uses_of(plan) if paths else ():
        if field := _amount_of(use):
            found = (_judge(use, field, path, sample) for path in paths)
            if suspicion := next(filter(None, found), None):
                yield suspicion


def _amount_of(use: Use) -> str | None:
    """The field that it adds up or compares, unless the config or the field's name says it is converted."""
    outcome = use.outcome
    if isinstance(outcome, Aggregate):
        factor = outcome.times.field if isinstance(outcome.times, Factors) else outcome.times
        is_converted = isinstance(factor, str) and is_named(factor, f"{CURRENCIES}|rate|fx|exchange|country")
        field = None if is_converted or outcome.aggregate == "distinct" else outcome.field
    else:
        field = outcome if isinstance(outcome, str) else None
    return None if field is None or is_named(field, CONVERTED) else field


def _judge(use: Use, field: str, path: str, sample: Sequence[Rows]) -> Suspicion | None:
    scales = _scales(use, field, path, sample)
    measured = [scale for scale in scales if len(scale.logs) >= _FEWEST_AMOUNTS]
    if len(measured) < 2:
        return None
    main, *others = measured
    # A yen is worth about a cent, so their like sizes show nothing.
    has_whole_units = any(scale.currency.upper() in _WITHOUT_CENTS for scale in measured)
    if _are_converted(main, others) and not (has_whole_units and is_named(field, "cents|minor")):
        return None
    unlike = [other for other in others if _differ(main, other)]
    is_money = is_named(field, _MONEY)
    if not (is_money or any(_expected_gap(main, other) for other in unlike)):
        return None
    if not unlike and _has_original_beside(field, sample):
        return None
    other = (unlike or others)[0]
    rows, row = other.example
    message = (
        f"Metric {use.metric!r} mixes currencies in {field!r}: by {path!r}, a typical amount is "
        f"{main.typical:,.2f} in {main.currency} and {other.typical:,.2f} in {other.currency}, as at "
        f"{rows.place(row)}."
    )
    if not unlike:
        # A warning that changed with each sample would be published again each time.
        names = ", ".join(sorted(scale.currency for scale in measured))
        message = (
            f"Metric {use.metric!r} mixes currencies of like scale in {field!r}: {path!r} holds {names}. "
            "Unless the amounts are converted already, give each currency's rate in `times`."
        )
    fix = _fix(use, field, path, scales)
    return replace(rows.suspicion("currencies", (use.metric,), path, message, fix), is_warning=not unlike)


def _scales(use: Use, field: str, path: str, sample: Sequence[Rows]) -> list[_Scale]:
    """The commonest currency first."""
    assert isinstance(use.outcome, str | Aggregate)
    amounts = defaultdict(list)
    examples: dict[str, tuple[Rows, int]] = {}
    for rows in sample:
        if path in rows.paths and (selected := rows.selected(use.outcome)):
            sizes, currencies = np.abs(rows.numbers(field)), rows.labels(path)
            for row in selected:
                currency = currencies[row]
                if currency and sizes[row] > 0 and re.fullmatch(r"[A-Za-z]{3}|[A-Z]{0,2}[$€£¥₹₩]", currency):
                    amounts[currency].append(sizes[row])
                    examples.setdefault(currency, (rows, row))
    scales = [_Scale(currency, np.log(sizes), examples[currency]) for currency, sizes in amounts.items()]
    return sorted(scales, key=lambda scale: -len(scale.logs))


def _gap(main: _Scale, other: _Scale) -> float:
    return float(other.logs.mean() - main.logs.mean())


def _differ(main: _Scale, other: _Scale) -> bool:
    error = float(main.logs.std()) * math.sqrt(1 / len(main.logs) + 1 / len(other.logs))
    gap = abs(_gap(main, other))
    return gap > _UNLIKE and gap - _STANDARD_ERRORS * error > _UNLIKE / 2


def _expected_gap(main: _Scale, other: _Scale) -> float:
    """The gap that raw amounts of equal worth would have, or 0 if it is small or unknown."""
    rates = [_PER_DOLLAR.get(scale.currency.upper()) for scale in (main, other)]
    gap = math.log(rates[1] / rates[0]) if rates[0] and rates[1] else 0
    return gap if abs(gap) > _UNLIKE else 0


def _are_converted(main: _Scale, others: list[_Scale]) -> bool:
    """Whether currencies of unlike worth all lack the gap that raw amounts would show."""
    gaps = [(_gap(main, other), _expected_gap(main, other)) for other in others]
    shares = [gap / expected for gap, expected in gaps if expected]
    return bool(shares) and max(shares) < 1 / 3


def _has_original_beside(field: str, sample: Sequence[Rows]) -> bool:
    originals = [path for rows in sample for path in rows.named(ORIGINAL)]
    return not is_named(field, ORIGINAL) and any(
        is_named(path, f"{_MONEY}|{CURRENCIES}") for path in originals
    )


def _fix(use: Use, field: str, path: str, scales: list[_Scale]) -> Fix:
    fix, table, outcome = Fix(), ("metrics", use.metric), use.outcome
    rows, row = scales[0].example
    twins = [other for other in rows.named(CONVERTED) if name_of(field) in name_of(other)]
    if twin := next((other for other in twins if rows.labels(other)[row]), None):
        fix.put(
            table,
            **{use.key: as_table(outcome) | {"field": twin} if isinstance(outcome, Aggregate) else twin},
        )
    elif isinstance(outcome, Aggregate) and not isinstance(outcome.times, str | Factors):
        fix.comment("These rates are rough. Put in your own, and list every currency that you take.")
        rates = {
            scale.currency: float(f"{_rate(scales[0], scale) * (outcome.times or 1):.2g}") for scale in scales
        }
        fix.put(table, **{use.key: as_table(outcome) | {"times": {"field": path, "by": rates}}})
    else:
        fix.comment(f"Convert the amounts before they are sent, into a field such as {field}_usd.")
        converted = f"{field}_usd"
        value = as_table(outcome) | {"field": converted} if isinstance(outcome, Aggregate) else converted
        fix.put(table, **{use.key: value})
    return fix


def _rate(main: _Scale, other: _Scale) -> float:
    """Into the commonest currency. That of an unknown one is guessed from the amounts."""
    rates = [_PER_DOLLAR.get(scale.currency.upper()) for scale in (main, other)]
    seen = main.typical / other.typical
    if not (rates[0] and rates[1]):
        return seen
    # Only the amounts can tell whether those of one currency are in cents, and the other's are not.
    whole = (other.currency.upper() in _WITHOUT_CENTS) - (main.currency.upper() in _WITHOUT_CENTS)
    rate = rates[0] / rates[1]
    return min(rate, rate * 100.0**whole, key=lambda candidate: abs(math.log(candidate / seen)))
