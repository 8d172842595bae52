"""A combination that has no meaning is refused, with its place and the reason."""

import pytest

from cuped_stream import Config, CupedError
from tests.support.manual import ORDERS, config_of

EACH = ORDERS | {"aggregate": "each"}


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ({"value": EACH}, "needs a quantile"),
        ({"value": ORDERS, "denominator": EACH}, "needs a quantile"),
        ({"value": ORDERS, "quantile": 0.5}, 'use aggregate = "each"'),
        ({"value": EACH, "quantile": 95}, "quantile: should be less than 1"),
        ({"value": EACH, "quantile": 0.5, "cap": 0}, "needs no cap"),
        ({"value": EACH, "quantile": 0.5, "floor": 0}, "needs no floor"),
        ({"value": ORDERS, "floor": 0, "cap": 0}, "floor is at or above cap"),
        ({"value": ORDERS, "floor": "1%"}, "floor: should be a valid number"),
        ({"value": EACH, "quantile": 0.5, "pre_period": "1d"}, "no CUPED for quantiles"),
        ({"value": EACH, "quantile": 0.5, "covariates": "age"}, "no CUPED for quantiles"),
        ({"value": EACH, "quantile": 0.5, "denominator": ORDERS}, "no ratio"),
        ({"value": ORDERS, "cap": "100%"}, "cap: write a number, or a percentile"),
        ({"value": ORDERS, "cap": "0.99%"}, 'write "99%"'),
        ({"value": ORDERS, "delay": "-1d", "window": "1d"}, "before the exposure"),
        ({"value": ORDERS, "window": "-1d"}, "window: must be between"),
        ({"value": {"event": "view", "aggregate": "distinct"}}, "needs the field"),
        ({"value": {"event": [], "aggregate": "days"}}, "value.event: "),
        ({"value": {"funnel": ["view"]}}, "two steps or more"),
        ({"value": {"funnel": ["view"] * 9, "slack": "1s"}}, "at most 8 steps may name 'view'"),
        ({"value": {"funnel": ["view", "cart"], "field": "x"}}, "unknown key 'field'"),
        ({"value": ORDERS | {"where": {"a": {"gte": 1}}}}, "where.a: unknown test 'gte'. Did you mean"),
        ({"value": ORDERS | {"where": {"context": {"country": "DE"}}}}, "A path with dots needs quotes"),
        ({"value": ORDERS | {"where": {"a": {}}}}, "holds no test"),
        ({"value": ORDERS | {"where": {"a": {"gt": 2, "le": 2}}}}, "no number passes"),
        ({"value": ORDERS | {"where": {"a": {"gt": "soon"}}}}, "where.a.gt: write a number, or a time"),
        ({"value": ORDERS | {"where": {"a": {"gt": "nan"}}}}, "where.a.gt: should be a finite number"),
        ({"value": ORDERS | {"where": {"a": {"gt": "2026-01-05", "lt": 9}}}}, "one bound is a time"),
        ({"value": ORDERS | {"where": {"a": {"gt": "2026-01-05", "le": "2026-01-05"}}}}, "no time passes"),
        ({"value": ORDERS | {"where": {"a": {"not": {}}}}}, "where.a.not: holds no test"),
        ({"value": ORDERS | {"where": {"a": {"not": {"has": "x"}}}}}, "where.a.not: unknown test 'has'"),
        ({"value": ORDERS | {"where": {"a": {"not": {"exists": False}}}}}, "write exists beside it"),
        ({"value": ORDERS | {"where": {"a": {"not": {"not": 1}}}}}, "no second not"),
        ({"value": ORDERS | {"where": {"a": {"gt": 2, "exists": False}}}}, "an absent field passes no test"),
    ],
)
def test_metrics(metric, message):
    with pytest.raises(CupedError, match=r"^metrics\.m") as raised:
        Config.from_dict(config_of({"m": metric}))
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("source", "metric", "message"),
    [
        ({"alias": "user"}, {}, "alias is for raw events"),
        ({"link": {"type": "identify"}}, {}, "name the alias's field"),
        ({}, {"delay": "1d"}, "no window to move"),
    ],
)
def test_final_rows(source, metric, message):
    config = {"input": {"arm": "arm"} | source, "metrics": {"m": {"value": "y"} | metric}}
    with pytest.raises(CupedError, match=message):
        Config.from_dict(config | {"experiments": {"x": {"control": "a"}}})
