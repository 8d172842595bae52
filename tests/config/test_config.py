import pytest
import tomli_w

from cuped_stream import Config, CupedError
from tests.support.shop import shop_config

MANY = {"m": {"value": "y", "covariates": [f"x{index}" for index in range(9)]}}


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (shop_config(alhpa=0.1), "experiments.shop: unknown key 'alhpa'. Did you mean 'alpha'"),
        (shop_config(control="contrl"), "control 'contrl' is not in arms. Did you mean 'control'"),
        (shop_config(alpha=5), "experiments.shop.alpha"),
        (shop_config(start="2026-01-01"), "need input.time"),
        (shop_config(center="pair", estimator="lin"), 'needs estimator = "split"'),
        (shop_config(variance="hc0"), "no regression"),
        (shop_config(estimator="unadjusted", means="control_fixed"), "does not make"),
        (shop_config(means="uncentered"), "ratio"),
        (shop_config(MANY, estimator="ols", variance="hc1"), "limits a metric to 8 covariates"),
        (shop_config({"m": {"value": "y", "covariates": ["y"]}}), "adjust the effect away"),
        (shop_config({"m": {"value": "y", "window": "7d"}}), 'kind = "events"'),
        (shop_config({"m": {"value": "y", "covariates": list(map(str, range(101)))}}), "limit of 100"),
        (shop_config() | {"kafka": {"interval": 1}}, "kafka.interval"),
    ],
)
def test_a_wrong_config_names_the_key_and_the_reason(config, message):
    with pytest.raises(CupedError) as error:
        Config.from_dict(config)
    assert message in str(error.value)
    assert error.value.exit_status == 2


def test_the_environment_overrides_the_file_and_a_password_is_never_shown(tmp_path, monkeypatch):
    kafka = {"security_protocol": "SASL_SSL", "sasl_mechanism": "PLAIN", "sasl_plain_username": "app"}
    path = tmp_path / "c.toml"
    path.write_text(tomli_w.dumps(shop_config() | {"kafka": kafka}))
    monkeypatch.setenv("CUPED_KAFKA__TOPICS", '["a", "b"]')
    monkeypatch.setenv("CUPED_KAFKA__SASL_PLAIN_PASSWORD", "[hunter2]")
    config = Config.load(path)
    assert config.kafka.topics == ("a", "b")
    assert config.kafka.sasl_plain_password.get_secret_value() == "[hunter2]"
    monkeypatch.setenv("CUPED_KAFKA__SECURITY_PROTOCOL", "SSL")
    with pytest.raises(CupedError) as error:
        Config.load(path)
    assert "hunter2" not in f"{config!r} {error.value}"
