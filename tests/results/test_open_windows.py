"""An arm that buys sooner, but no more, while windows are still open."""

import numpy as np
import pytest

from tests.support.accidents import (
    REVENUE,
    events_config,
    sooner,
)
from tests.support.reference import one, select
from tests.support.shop import results_of
from tests.support.strata import DAY, ORIGIN


def test_buying_sooner_is_undecided_once_closed_and_misdated_events_close_nothing():
    config = events_config({"revenue": REVENUE | {"window": "7d"}})
    exposures, orders = sooner()
    record = one(results_of(config, exposures, orders), "comparison")
    assert (record["verdict"], record["closed"]["verdict"]) == ("better", "undecided")
    assert record["open_share"] == pytest.approx(0.7, abs=0.02)
    misdated = [
        orders[:30].assign(user="m", time=ORIGIN + np.arange(20, 50) * DAY),
        orders.assign(user="m", time=4 * 10**9),
    ]
    with_misdated = one(results_of(config, *misdated, exposures, orders), "comparison")
    assert with_misdated["open_share"] == pytest.approx(record["open_share"], abs=0.005)


def test_closed_verdicts_are_a_family_with_the_metrics_that_have_no_window():
    """Holm's rule: the smallest of two p-values is doubled."""
    count = {"value": {"event": "order", "aggregate": "count"}}
    exposures, orders = sooner()
    orders = orders[(orders["arm"] == "b") | (orders.index % 4 < 2)]
    config = events_config(
        {
            "revenue": REVENUE | {"window": "7d"},
            "other": {
                "value": count["value"] | {"event": "exposed"},
                "denominator": count["value"],
                "better": "lower",
            },
        }
    )
    revenue, other = select(
        results_of(config, exposures, orders[orders["time"] < ORIGIN + 9 * DAY]), "comparison"
    )
    assert (other["closed"], other["open_share"]) == (None, None)
    closed, plain = revenue["closed"]["effect"], other["effect"]["anytime_p_value"]
    assert 0 < plain < closed["anytime_p_value"] == closed["adjusted_anytime_p_value"] < 0.05
