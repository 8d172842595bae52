"""cuped-stream run: run the Kafka service."""

import argparse
import logging
import time

from cuped_stream.cli.signals import noting_hangups, stop_on_signals
from cuped_stream.common.text import printable


def main(args: argparse.Namespace) -> None:
    with stop_on_signals() as stop, noting_hangups() as hangups:
        # Imported here, so that a signal during these slow imports already ends it in good order.
        from cuped_stream.results.history import History
        from cuped_stream.results.live_status import LiveStatus
        from cuped_stream.service.reloading import ConfigFile
        from cuped_stream.service.running import Service
        from cuped_stream.web.server import serving

        config_file = ConfigFile(args.config, hangups)
        plan = config_file.plan
        live_status = LiveStatus(History(plan), interval_seconds=plan.config.kafka.interval.total_seconds())
        service = Service(
            plan, live_status, stop, until_caught_up=args.until_caught_up, config_file=config_file
        )
        log = _start_logging()
        with serving(args.listen or plan.config.http.listen, live_status, plan.config.http) as url:
            service.run(
                on_start=lambda: log.info("Connected. The page is at %s, and /metrics beside it.", url)
            )


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        return f"{moment} {record.levelname:<7} {printable(record.getMessage())}"


def _start_logging() -> logging.Logger:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log = logging.getLogger("cuped_stream")
    log.handlers = [handler]
    log.propagate = False
    log.setLevel(logging.INFO)
    return log
