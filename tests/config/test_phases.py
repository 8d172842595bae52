"""Phases, strata and skipped times that make no sense are refused."""

import pytest

from cuped_stream import Config, CupedError
from tests.support.accidents import EVEN, rows_config
from tests.support.strata import moment, phases_of


@pytest.mark.parametrize(
    "second", ["2026-03-01T00:00:00Z", "2026-02-01T00:00:00Z"], ids=["overlapping", "unordered"]
)
@pytest.mark.parametrize("style", ["inline", "tables"])
def test_phases_out_of_order_name_the_line(cli, save, second, style):
    head = (
        '[input]\narm = "arm"\ntime = "time"\n[metrics.y]\nvalue = "y"\n[experiments.test]\ncontrol = "a"\n'
    )
    starts = ("2026-03-01T00:00:00Z", second)
    inline = (
        "phases = [\n"
        + "".join(f"  {{ start = {start}, arms = {{ a = 1, b = 1 }} }},\n" for start in starts)
        + "]\n"
    )
    tables = "".join(
        f"[[experiments.test.phases]]\nstart = {start}\narms = {{ a = 1, b = 1 }}\n" for start in starts
    )
    text, line = (inline, 10) if style == "inline" else (tables, 12)
    outcome = cli("check", save("arm\n"), "-c", save(head + text, "c.toml"))
    assert outcome.status == 2
    assert f"experiments.test.phases, line {line}: phase 2 starts at {second}" in outcome.err


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"phases": phases_of((0, EVEN)), "arms": EVEN}, "remove arms"),
        ({"strata": "v", "estimator": "lin"}, 'use "split"'),
        ({"phases": phases_of((0, EVEN)), "sticky": False}, 'kind = "events"'),
        ({"mute": ["harm"]}, "harm cannot be muted"),
        ({"skip": [{"start": moment(2), "end": moment(1)}]}, "start must come before end"),
    ],
)
def test_settings_that_make_no_sense(settings, words):
    with pytest.raises(CupedError, match=words):
        Config.from_dict(rows_config(**settings))
