"""Units whose spend a cap or a floor would change, and what pandas says that a cap removes."""

import numpy as np
import pandas as pd

from tests.support.reference import one


def config_of(metric, **experiment):
    metric = {key: value for key, value in metric.items() if value is not None}
    return {
        "input": {"arm": "arm"},
        "metrics": {"m": {"value": "spend"} | metric},
        "experiments": {"x": {"control": "a", **experiment}},
    }


def spenders(count):
    """Teams spend more, above all in arm b. One unit in twenty has a refund."""
    random = np.random.default_rng(0)
    arm, plan = random.choice(["a", "b"], count), random.choice(["solo", "team"], count)
    habit = random.normal(0, 0.4, count)
    level = 3 + (plan == "team") * np.where(arm == "b", 1, 0.7)
    spend = np.exp(level + habit + random.normal(0, 0.4, count)).round(2)
    spend *= np.where(random.random(count) < 0.05, -0.5, 1)
    return pd.DataFrame({"arm": arm, "plan": plan, "spend": spend, "before": 30 * habit})


def with_values(units, *values):
    """With a further unit of arm b in front, for each of these values."""
    extra = pd.DataFrame({"arm": "b", "plan": "solo", "spend": values, "before": 0.0})
    return pd.concat([extra, units], ignore_index=True)


def warnings_in(records):
    return list(one(records, "health")["warnings"])


def removed_share(units, cap):
    return 1 - units["spend"].clip(upper=cap).sum() / units["spend"].sum()


def assert_removed(records, units, cap):
    overall, in_segment = warnings_in(records)
    arm = units[units["arm"] == "b"]
    assert f"removes {removed_share(arm, cap):.0%} of the total of arm 'b', so" in overall
    share = removed_share(arm[arm["plan"] == "team"], cap)
    assert f"removes {share:.0%} of the total of arm 'b' where 'plan' is 'team', so" in in_segment
