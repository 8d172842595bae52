"""Drafted configs, from rows built here so that the right answer is known."""

import json
import random

import pytest

from cuped_stream.config import Config
from cuped_stream.errors import CupedError
from tests.drafting.drafts import draft
from tests.support.reference import one


def units(count=400, **extra):
    generator = random.Random(1)
    for index in range(count):
        treated = index >= count / 2
        before = generator.gauss(10, 2)
        row = {"user_id": index, "variant": "b" if treated else "Control", "revenue": before + treated}
        yield row | {name: make(before, treated) for name, make in extra.items()}


def test_a_table_of_units():
    def with_decimal_comma(before, _):
        return f"{before:.2f}".replace(".", ",")

    config, text = draft(units(preRevenue=with_decimal_comma, errors=lambda *_: 0))
    assert (config.input.kind, config.input.arm, config.input.unit) == ("observations", "variant", "user_id")
    assert {name: (metric.covariates, metric.better) for name, metric in config.metrics.items()} == {
        "revenue": (("preRevenue",), "higher"),
        "errors": ((), "lower"),
    }
    (experiment,) = config.experiments.values()
    assert (experiment.control, experiment.arms) == ("Control", None)
    assert 'control = "Control"  # GUESS' in text and "UNSURE" not in text


@pytest.mark.parametrize(
    "name",
    [
        "sessions",
        "post_revenue",
        "pre_tax_revenue",
        "revenue_before_refunds",
        "pre_checkout_clicks",
        "premium",
    ],
)
def test_a_balanced_predictor_is_no_covariate_without_the_name(name):
    config, _ = draft(units(**{name: lambda before, _: before}))
    assert not any(metric.covariates for metric in config.metrics.values())


def test_the_name_is_not_enough_where_the_arms_differ():
    config, _ = draft(units(pre_revenue=lambda before, treated: before + 2 * treated))
    assert config.metrics["revenue"].covariates == ()


def test_a_file_sorted_by_arm_shows_all_its_arms():
    config, _ = draft(reversed(list(units(22_000))))
    assert config.experiments["experiment"].control == "Control"


def test_repeated_units_get_a_warning():
    _, text = draft([*units(), *units()])
    assert "UNSURE: Units repeat" in text


def test_odd_names_stay_text():
    name = 'a"\\\n\x1b[0m\x7f # ] é'
    rows = [{"arm": arm, "experiment": name, name: 1.5} for arm in (name, "z")]
    config, text = draft(rows)
    assert (config.experiments[name].control, config.metrics[name].value) == (name, name)
    assert all(line.isprintable() for line in text.split("\n"))


def test_hints_replace_guesses():
    rows = [{"sfsp": index % 2, "ssp": index % 3, "gpa": index} for index in range(9)]
    with pytest.raises(CupedError, match=r"--arm.*'sfsp', 'ssp'"):
        draft(rows)
    with pytest.raises(CupedError, match="Did you mean 'sfsp'"):
        draft(rows, arm="sfps")
    with pytest.raises(CupedError, match="no arm '2'"):
        draft(rows, arm="sfsp", control="2")
    config, _ = draft(rows, arm="sfsp", control="1.0")
    assert config.experiments["experiment"].control == "1"


def segment(index, arm):
    base = {"userId": f"u{index}", "messageId": f"m{index}", "timestamp": "2026-01-05T00:00:00Z"}
    properties = {"experiment_id": "checkout", "experiment_name": "New checkout", "variation_name": arm}
    yield base | {"event": "Experiment Viewed", "properties": properties | {"variation_id": len(arm)}}
    yield base | {"event": "Order Completed", "properties": {"revenue": 9.5, "variant": "red"}}


def posthog(index, arm):
    base = {"distinct_id": f"u{index}", "uuid": f"m{index}", "timestamp": "2026-01-05 00:00:00.123"}
    flag = {"$feature_flag": "checkout", "$feature_flag_response": arm if index % 5 else False}
    yield base | {"event": "$feature_flag_called", "properties": json.dumps(flag)}
    yield base | {"event": "purchase", "properties": json.dumps({"revenue": 9.5, "product_variant": "red"})}


def snowplow(index, arm):
    base = {"user_id": f"u{index}", "event_id": f"m{index}", "derived_tstamp": "2026-01-05T00:00:00Z"}
    context = [{"experimentId": "checkout", "variationId": arm}]
    yield base | {"event": "unstruct", "event_name": "experiment_viewed", "contexts": context}
    yield base | {"event": "struct", "event_name": "purchase", "se_value": "9.5"}


@pytest.mark.parametrize(
    ("events", "source", "amount"),
    [
        (
            segment,
            "userId|messageId|Experiment Viewed|properties.experiment_id|properties.variation_name",
            "properties.revenue",
        ),
        (
            posthog,
            "distinct_id|uuid|$feature_flag_called|properties.$feature_flag|properties.$feature_flag_response",
            "properties.revenue",
        ),
        (
            snowplow,
            "user_id|event_id|experiment_viewed|contexts.0.experimentId|contexts.0.variationId",
            "se_value",
        ),
    ],
)
def test_trackers(events, source, amount):
    config, text = draft(
        event for index in range(40) for event in events(index, ["control", "test"][index % 2])
    )
    found = config.input
    assert [found.unit, found.event_id, found.exposure, found.experiment, found.arm] == source.split("|")
    assert f"raw events from {events.__name__}" in text.lower()
    assert config.experiments["checkout"].control == "control"
    assert [metric.value.field for metric in config.metrics.values()] == [amount, None]


def test_events_without_an_exposure_say_what_to_do():
    with pytest.raises(CupedError, match=r"none in the sample is an exposure.*--arm"):
        draft([{"userId": 1, "messageId": 1, "timestamp": "2026-01-05", "event": "Order Completed"}])


def test_the_one_field_of_few_texts_is_the_arm_unless_it_is_a_trait():
    def rows(name):
        return [
            {"country": ["DE", "FR"][index % 2], name: "xyx"[index % 3], "spend": index} for index in range(9)
        ]

    config, text = draft(rows("page"))
    assert (config.input.arm, config.experiments["experiment"].goals) == ("page", ())
    assert "UNSURE: Nothing shows that units were randomized into 'page'" in text
    with pytest.raises(CupedError, match="No field looks like the arm"):
        draft(rows("gender"))


def test_a_column_of_actions_makes_events_only_where_units_repeat_or_nothing_is_measured():
    rows = [
        {"id": unit, "date": "2026-01-05", "group": "ab"[unit % 2], "action": "view"} for unit in range(9)
    ]
    config, _ = draft([*rows, rows[0] | {"action": "click"}])
    assert (config.input.event, config.input.exposure) == ("action", "view")
    assert [(metric.value.aggregate, metric.pre_period) for metric in config.metrics.values()] == [
        ("any", None)
    ]
    config, _ = draft(row | {"action": "xy"[row["id"] % 2], "spend": 1.5} for row in rows)
    assert config.input.kind == "observations"


@pytest.mark.parametrize(
    ("name", "metrics", "expected"),
    [
        (
            "cookie_cats",
            "sum_gamerounds retention_1 retention_7",
            ("gate_30", 44_700, 0.1902, 45_489, 0.1820),
        ),
        ("homepage_actions", "click", ("control", 3332, 0.2797, 2996, 0.3097)),
    ],
)
def test_public_data_sets_get_a_right_config_at_once(cli, shared_data, tmp_path, name, metrics, expected):
    """The last metric's figures are pandas's, from each file grouped by arm."""
    data, drafted = shared_data / f"{name}.csv", tmp_path / "drafted.toml"
    assert cli("init", data, "-o", drafted).status == 0
    assert list(Config.load(drafted).metrics) == metrics.split()
    record = one(
        cli("analyze", data, "-c", drafted, "--json").records, "comparison", metric=metrics.split()[-1]
    )
    found = [record[key] for key in ("control", "control_units", "raw_control_mean", "units", "raw_mean")]
    assert found == pytest.approx(expected, abs=5e-5)


def test_units_with_keyed_values_and_several_experiments():
    def row(index):
        amount = {"int_value": index} if index % 2 else {"double_value": index / 7}
        tests = [{"key": name, "variant": "ab"[index % 2]} for name in ("menu", "shop")]
        return {"user_id": index, "params": [{"key": "revenue", "value": amount}], "ab_tests": tests}

    for hints in ({}, {"arm": "ab_tests[*].variant"}):
        config, text = draft(map(row, range(20)), **hints)
        assert (config.input.experiment, config.input.arm) == ("ab_tests[*].key", "ab_tests[*].variant")
        assert list(config.experiments) == ["menu", "shop"]
        assert json.loads(config.metrics["revenue"].value) == [
            f"params[key=revenue].value.{kind}_value" for kind in ("double", "int")
        ]
        assert "UNSURE" not in text
