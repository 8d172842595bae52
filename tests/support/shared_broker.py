"""One broker for a whole run of pytest, however many worker processes it has.

The main process owns the broker, since any worker may end or crash before the others. It starts it when a
worker first asks for its address.
"""

import threading
from contextlib import ExitStack
from xmlrpc.client import ServerProxy
from xmlrpc.server import SimpleXMLRPCServer

from tests.support.broker import NoBroker, any_broker


class BrokerOwner(ExitStack):
    """Answers `ask_for_broker` at `url`, on loopback. Closing it stops the broker, if it was started."""

    def __init__(self):
        super().__init__()
        self._answer = None
        self._broker = self.enter_context(ExitStack())
        # It serves one request at a time, so two workers cannot start two brokers.
        server = self.enter_context(SimpleXMLRPCServer(("127.0.0.1", 0), logRequests=False))
        server.register_function(self._start_once, "broker")
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        self.callback(server.shutdown)
        self.url = f"http://127.0.0.1:{server.server_address[1]}"

    def _start_once(self):
        if self._answer is None:
            try:
                self._answer = {"address": self._broker.enter_context(any_broker())}
            except NoBroker as reason:
                self._answer = {"reason": str(reason)}
        return self._answer


def ask_for_broker(owner_url):
    """The "host:port" of the run's broker."""
    with ServerProxy(owner_url) as owner:
        answer = owner.broker()
    if "reason" in answer:
        raise NoBroker(answer["reason"])
    return answer["address"]
