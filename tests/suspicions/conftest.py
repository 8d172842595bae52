import pytest

from tests.suspicions.shops import alerts_in, decision_in, pasted


@pytest.fixture
def analyze(cli, config_file):
    return lambda config, *files: cli("analyze", *files, "-c", config_file(config), "--json").records


@pytest.fixture
def mended(analyze):
    """Asserts that the config raises the alert, and that its lines end it. Gives it, and the new records."""

    def mend(config, *files, arm="new"):
        records = analyze(config, *files)
        alert, *_ = alerts_in(records)
        assert decision_in(records, arm) == "investigate"
        assert repr(alert["metric"]) in alert["message"]
        records = analyze(pasted(config, alert["fix"]), *files)
        assert not alerts_in(records)
        return alert, records

    return mend
