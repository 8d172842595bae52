"""Runs one fuzz target under atheris (`pip install atheris`):

    python -m tests.fuzz.harness times -max_total_time=600

A target is a module here with `SEEDS`, a list of inputs, and `check(data)`, which raises on a fault.
Further arguments go to libFuzzer. An input that found a fault belongs in the target's `SEEDS`.
"""

import sys
import tempfile
from importlib import import_module
from pathlib import Path


def main(name, *arguments):
    import atheris

    with atheris.instrument_imports(include=["cuped_stream", "tomllib"]):
        target = import_module(f"tests.fuzz.{name}")
    corpus = Path(tempfile.mkdtemp(prefix=f"fuzz-{name}-"))
    for index, seed in enumerate(target.SEEDS):
        (corpus / f"seed-{index}").write_bytes(seed)
    # atheris itself grows by a few kilobytes with each run.
    defaults = [f"-artifact_prefix={corpus}/", "-timeout=20", "-rss_limit_mb=4096"]
    atheris.Setup([name, str(corpus), *defaults, *arguments], target.check)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
