"""The ways to turn a unit's events into one number. Each is a module with a `reduce` function.

A module is registered by its name, in `AggregateOfField` or `AggregateOfEvents` of config/aggregate.py.
Only attributes have `last`.
"""

from collections.abc import Callable
from importlib import import_module
from typing import get_args

from cuped_stream.common.arrays import Floats
from cuped_stream.config.aggregate import AggregateOfEvents, AggregateOfField
from cuped_stream.ledger.window import Window

AGGREGATES: dict[str, Callable[[Window], Floats]] = {
    name: import_module(f"{__name__}.{name}").reduce
    for name in (*get_args(AggregateOfField), *get_args(AggregateOfEvents), "last")
}
