"""A live status that a test fills, as the service's loop would."""

from cuped_stream.records import key_of
from cuped_stream.results.history import History
from cuped_stream.results.live_status import LiveStatus
from tests.support.shop import monitor_of

HOSTILE = '<img src=x onerror="window.pwned=1"></script><!-- \'\\\n\x1b[31m%{x}'


class FedStatus(LiveStatus):
    silent_seconds = 0

    def __init__(self, config):
        self._monitor = monitor_of(config)
        super().__init__(History(self._monitor._aggregator.plan), is_publisher=True, trouble=None)

    def feed(self, rows):
        self._monitor.update(rows)
        self.records = {key_of(record): record for record in self._monitor.results()}
        self.history.observe(self.records.values())
