"""Settings that were probably meant otherwise."""

import pytest

from tests.support.reference import one
from tests.support.shop import results_of


@pytest.mark.parametrize(
    ("name", "metric", "experiment", "words"),
    [
        ("wait", {"guardrail": 5, "better": "lower"}, {}, "grow by 500%. For 5%, write 0.05"),
        ("spend", {}, {"target_lift": 2}, "is 200%. For 2%, write 0.02"),
        ("spend", {"cap": 0.99}, {}, 'For a percentile, write "99%"'),
        (
            "spend",
            {"cap": "99%", "denominator": "y"},
            {},
            "cap of metric 'spend' applies to each unit's numer",
        ),
        ("spend", {"floor": 0, "denominator": "y"}, {}, "Remove the floor"),
        ("spend", {"cap": 50, "floor": 0}, {}, None),
        ("latency", {"guardrail": 0.05}, {}, "counts a rise as a gain"),
        ("errors", {}, {"goals": ["errors"]}, "counts a rise as a gain"),
        ("errors", {}, {}, "counts a rise as a gain"),
        ("errors", {}, {"goals": []}, None),
        ("latency", {"guardrail": 0.05, "better": "higher"}, {}, None),
        ("crash_free_sessions", {"guardrail": 0.05}, {}, None),
    ],
)
def test_a_likely_slip_is_a_warning(name, metric, experiment, words):
    config = {
        "input": {"arm": "arm"},
        "metrics": {name: {"value": "y"} | metric},
        "experiments": {"x": {"control": "a"} | experiment},
    }
    warnings = one(results_of(config, [{"arm": "a", "y": 1}, {"arm": "b", "y": 2}]), "health")["warnings"]
    assert [words in warning for warning in warnings] == ([True] if words else [])
