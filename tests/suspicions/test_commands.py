"""Where the alert shows, and what `check` says of sources and of files that `analyze` refuses."""

import io
import json
import subprocess
import tomllib

import pytest
from rich.console import Console

from cuped_stream.cli.output.tables import view
from cuped_stream.records import decode_record
from tests.support.browser import chromium, console_errors, resize, text_of
from tests.support.service import PROGRAM
from tests.suspicions import shops
from tests.suspicions.shops import alerts_in, assert_true_means, pasted, written

MARKUP = '[red]<img src=x onerror="alert(1)"> -1\x1b[2J'


@pytest.fixture
def yen(tmp_path, config_file):
    """A command's arguments, with a metric whose name would be markup on a page or in a terminal."""
    config = shops.segment_draft()
    config["metrics"] = {MARKUP: config["metrics"]["revenue"]}
    return written(tmp_path / "events.jsonl", shops.currencies(400).messages), "-c", config_file(config)


def lines_in(output):
    return "\n".join(line for line in output.splitlines() if line.startswith(("    [", "    value", "    #")))


@pytest.mark.parametrize(
    ("command", "status"), [(["analyze"], 0), (["analyze", "--compare"], 0), (["check"], 1)]
)
def test_the_lines_can_be_copied_from_a_terminal(cli, yen, command, status):
    outcome = cli(*command, *yen)
    assert outcome.status == status
    assert "suspect_input: " in outcome.out
    assert "\x1b" not in outcome.out
    assert tomllib.loads(lines_in(outcome.out))["metrics"][MARKUP]["value"]["times"]["by"]["JPY"] == 0.0067


def test_a_narrow_terminal_does_not_fold_the_lines(cli, yen):
    records = list(map(decode_record, cli("analyze", *yen, "--json").out.splitlines()))
    narrow = Console(file=io.StringIO(), width=50)
    narrow.print(view(records, 50), crop=False)
    assert tomllib.loads(lines_in(narrow.file.getvalue())) == tomllib.loads(alerts_in(records)[0]["fix"])


def test_the_page_shows_the_lines_as_text(cli, yen, tmp_path):
    (alert,) = alerts_in(cli("analyze", *yen, "--html", tmp_path / "page.html", "--json").records)
    with chromium() as browser:
        resize(browser, 400, 900)
        browser.get((tmp_path / "page.html").as_uri())
        assert text_of(browser, ".notice.firing pre") == alert["fix"]
        assert browser.execute_script("return document.querySelectorAll('.notice.firing, img').length") == 1
        assert not console_errors(browser)


def test_a_table_on_standard_input(config_file, tmp_path):
    table = written(tmp_path / "users.csv", shops.accounts(30).messages).read_bytes()
    command = [*PROGRAM, "analyze", "-", "-c", config_file(shops.ROWS_CONFIG), "--json"]
    output = subprocess.run(command, input=table, capture_output=True, check=True, timeout=60).stdout
    (alert,) = alerts_in(list(map(json.loads, output.splitlines())))
    assert "standard input, line " in alert["message"]


def test_check_passes_a_muted_alert_and_a_mended_config(cli, analyze, config_file, tmp_path):
    shop = shops.logins(300)
    path = written(tmp_path / "events.jsonl", shop.messages)
    checked = cli("check", path, "-c", config_file(shops.POSTHOG_DRAFT))
    assert checked.out.count("PROBLEM") == 1  # for two metrics
    muted = pasted(shops.POSTHOG_DRAFT, '[experiments.checkout]\nmute = "suspect_input"')
    mended = pasted(shops.POSTHOG_DRAFT, checked.out.partition("same name:")[2].partition("Found")[0])
    assert [cli("check", path, "-c", config_file(config)).status for config in (muted, mended)] == [0, 0]
    assert_true_means(analyze(mended, path), shop)


GOOD_TABLE = "user,arm,minutes\n" + "".join(f"{user},{shops.ARMS[user % 2]},{user}\n" for user in range(50))


@pytest.mark.parametrize(
    "second",
    [
        "user,arm\n99,new\n",
        "user,minutes\n99,1\n",
        "user,arm,minutes,minutes\n99,new,1,2\n",
        "%PDF-1.7",
        '[{"a": 1} {',
    ],
)
def test_check_refuses_what_analyze_does(cli, config_file, save, second):
    arguments = (
        save(GOOD_TABLE, "first.csv"),
        save(second, "second.csv"),
        "-c",
        config_file(shops.ROWS_CONFIG),
    )
    analyzed, checked = cli("analyze", *arguments), cli("check", *arguments)
    assert (analyzed.status, checked.status) == (1, 1)
    assert analyzed.err.splitlines()[-1].removeprefix("cuped-stream: ") in checked.out


def test_a_column_that_the_config_does_not_read_stops_nothing(cli, config_file, save):
    table = (
        "account,account,op,id\n".strip()
        + ","
        + GOOD_TABLE.replace("\n", "\n1,2,c,3,").removesuffix("1,2,c,3,")
    )
    for text in (table, table.replace("op,", "note,", 1)):
        assert cli("analyze", save(text), "-c", config_file(shops.ROWS_CONFIG)).status == 0


def test_check_finds_an_event_after_thousands_of_other_names(cli, config_file, tmp_path):
    visitors = list(shops.visitors(shops.random.Random(0), 1500))
    noise = [shops.order(visitor, event=f"view {visitor.id}") for visitor in visitors for _ in range(2)]
    events = [*noise, *map(shops.exposure, visitors), shops.order(visitors[0], total=1)]
    checked = cli("check", written(tmp_path / "all.jsonl", events), "-c", config_file(shops.events_config()))
    assert checked.status == 0, checked.out


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({}, None),
        ({"unit": "custmer"}, "Source 'orders': field 'custmer' never has a value. Did you mean 'customer'?"),
        ({"time": None}, "Source 'orders': field 'time' never has a value."),
        ({"files": "sales*"}, "Source 'orders' matches none of these files."),
        ({"where": None}, "Source 'orders' inherits input.where, which drops all its rows."),
        ({"name": "sale"}, "Source 'orders' has no usable row."),
    ],
)
def test_check_judges_each_source(cli, config_file, tmp_path, keys, problem):
    visitors = list(shops.visitors(shops.random.Random(0), 50))
    seen = written(tmp_path / "seen.jsonl", [shops.exposure(visitor, live=True) for visitor in visitors])
    sales = [{"customer": visitor.id, "made": visitor.time, "total": 5} for visitor in visitors]
    source = {"files": "orders*", "name": "order", "unit": "customer", "time": "made", "where": {}} | keys
    config = shops.events_config(where={"live": True}) | {"sources": {"orders": source}}
    checked = cli("check", seen, written(tmp_path / "orders.jsonl", sales), "-c", config_file(config))
    assert checked.status == bool(problem), checked.out
    assert (problem or "Source 'orders' has 50 rows, of which 50 are used.") in checked.out
