"""The service with a wall clock that is read from a file, whose path is its first argument.

Seven days of retirement, and an `end` in the future, then mean in the soak what they do in a real year.
"""

import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from cuped_stream.cli.main import run_as_program
from cuped_stream.cli.process import prepare_process
from cuped_stream.common import clock

prepare_process()  # before Arrow is imported, or it would not take the program's allocator
fact_store = import_module("cuped_stream.ledger.fact_store")
wall_seconds = np.memmap(Path(sys.argv.pop(1)), np.int64, "r")
clock.time = SimpleNamespace(time_ns=lambda: int(wall_seconds[0]) * 10**9)
fact_store._LONGEST_RUN_IN_MEMORY = 2000  # or so small a year would never reach the disk
raise SystemExit(run_as_program())
