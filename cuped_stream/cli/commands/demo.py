"""cuped-stream demo: watch a simulated experiment, with no broker."""

import argparse
import itertools
import math
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack

import pyarrow as pa
from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from cuped_stream.cli.output.tables import show, view
from cuped_stream.cli.signals import stop_on_signals
from cuped_stream.cli.terminal import console, tell
from cuped_stream.common import clock
from cuped_stream.config.registry import Registry
from cuped_stream.errors import CupedError
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.wire_format import WireSettings
from cuped_stream.results.history import History
from cuped_stream.results.live_status import LiveStatus
from cuped_stream.results.reporting import report
from cuped_stream.simulation import RAMP, Shop, demo_config
from cuped_stream.web.server import serving

_STEP_SECONDS = 0.5
_CUSTOMERS_PER_STEP = 1000
_STEPS_PER_PLAIN_TABLE = 6
# Every event is kept, so a demo that is left running must stop growing.
_MOST_STEPS_OF_EVENTS = 600


def main(args: argparse.Namespace) -> None:
    start = clock.now() // clock.SECOND * clock.SECOND
    plan = Plan(demo_config(events=args.events, start=start))
    live_status = LiveStatus(History(plan), is_publisher=True)
    output = console()
    with ExitStack() as stack:
        url = _serve(stack, args.listen, plan, live_status)
        stop = stack.enter_context(stop_on_signals())
        steps = _steps(plan, live_status, args, start, stop)

        def screen(step: int) -> RenderableType:
            title = f"Simulated shop, {step * _STEP_SECONDS:.0f} s. Live page: {url}  Ctrl-C ends it."
            story = f"Phase {_phase(step) + 1} of {len(RAMP)}: {RAMP[_phase(step)].story}.\n"
            return Group(
                Text(title), Text(story), view(live_status.records.values(), output.width, segments=False)
            )

        if args.json:
            tell(f"Live page: {url}")
            for _ in steps:
                pass
            show(list(live_status.records.values()), as_json=True)
        elif output.is_terminal:
            with Live(console=output, auto_refresh=False) as live:
                for step in steps:
                    live.update(screen(step), refresh=True)
        else:
            step = 0
            for step in steps:
                if step % _STEPS_PER_PLAIN_TABLE == 0:
                    output.print(screen(step), "")
            if step % _STEPS_PER_PLAIN_TABLE:
                output.print(screen(step))


def _phase(step: int) -> int:
    """The index of the last stage of the ramp that has begun."""
    return max(index for index, stage in enumerate(RAMP) if stage.second <= step * _STEP_SECONDS)


def _serve(stack: ExitStack, listen: str | None, plan: Plan, live_status: LiveStatus) -> str:
    try:
        return stack.enter_context(serving(listen or plan.config.http.listen, live_status))
    except CupedError:
        if listen:
            raise
        return stack.enter_context(serving("127.0.0.1:0", live_status))  # any free port serves a demo


def _steps(
    plan: Plan, live_status: LiveStatus, args: argparse.Namespace, start: int, stop: threading.Event
) -> Iterator[int]:
    """Fold each step's customers, update the results, and yield the step's number, at a steady pace."""
    shop = Shop(events=args.events, seed=args.seed)
    aggregator = Aggregator(plan)
    decoder = MessageDecoder(WireSettings(Registry()), plan.fields)
    started = time.monotonic()
    for step in itertools.count():
        if not (plan.is_events and step >= _MOST_STEPS_OF_EVENTS):
            now = start + int(step * _STEP_SECONDS * clock.SECOND)
            messages = shop.messages(_CUSTOMERS_PER_STEP, now, RAMP[_phase(step)].weights)
            batch = decoder.decode(pa.array(messages, pa.binary()))
            live_status.vitals.messages += batch.size
            live_status.vitals.rows += aggregator.fold(batch).used
        live_status.records = report(plan, aggregator.tally(), live_status.records)
        live_status.history.observe(live_status.records.values())
        live_status.trouble = None
        live_status.heartbeat = time.monotonic()
        live_status.vitals.published_at = time.time()
        yield step
        elapsed = max(step * _STEP_SECONDS, time.monotonic() - started)
        is_last = elapsed >= (args.seconds or math.inf)
        if is_last or stop.wait(started + (step + 1) * _STEP_SECONDS - time.monotonic()):
            return
