"""Any bytes as a config file: a config, or an error that names the file."""

import tempfile
from pathlib import Path

from cuped_stream.config import Config
from cuped_stream.errors import ConfigError

_TEXT = """[input]
arm = "variant"
time = "t"
where = { staff = false, country = ["DE", 1] }
[metrics.revenue]
value = "revenue"
covariates = ["pre", { field = "device", levels = ["ios"] }]
cap = 5e2
[experiments.checkout]
control = "a"
arms = { a = 1, b = 1 }
start = 2026-01-05T00:00:00Z
[kafka]
bootstrap_servers = "[::1]:9092"
interval = "1s"
"""
SEEDS = [_TEXT.encode(), _TEXT.encode("utf-16"), f"# café\r\n{_TEXT}".encode("cp1252"), b"a = " + b"[" * 2000]


def check(data):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "config.toml"
        path.write_bytes(data)
        try:
            assert Config.load(path).experiments
        except ConfigError as error:
            assert str(path) in str(error)
