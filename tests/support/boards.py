"""A board that a test fills, as the service's loop would."""

from cuped_stream.monitor.board import Board
from cuped_stream.monitor.history import History
from cuped_stream.records import key_of
from tests.support.shop import monitor_of

HOSTILE = '<img src=x onerror="window.pwned=1"></script><!-- \'\\\n\x1b[31m%{x}'


class FedBoard(Board):
    silent_seconds = 0

    def __init__(self, config):
        self._monitor = monitor_of(config)
        super().__init__(History(self._monitor._folder.plan), is_publisher=True, trouble=None)

    def feed(self, rows):
        self._monitor.update(rows)
        self.records = {key_of(record): record for record in self._monitor.results()}
        self.history.note(self.records.values())
