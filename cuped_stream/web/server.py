"""The HTTP server. Each client has a thread of its own, so a slow one holds up nothing else."""

import gzip
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any, NamedTuple
from urllib.parse import parse_qs

from cuped_stream.config.http import Http
from cuped_stream.config.values import split_address
from cuped_stream.errors import CupedError
from cuped_stream.records import encode_record
from cuped_stream.results.live_status import LiveStatus
from cuped_stream.web import decisions, page
from cuped_stream.web.access import Access
from cuped_stream.web.exposition import CONTENT_TYPE, exposition
from cuped_stream.web.view import encode_view

log = logging.getLogger(__name__)
_PROBES = ("/healthz", "/readyz")
_MOST_BODY_BYTES = 65_536
_MOST_CLIENTS = 256
_CLIENT_SECONDS = 10
_HUNG_SECONDS = 300
_COMPRESS_FROM_BYTES = 20_000
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; base-uri 'none'"


class _Reply(NamedTuple):
    body: bytes
    kind: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    caching: str = "no-store"


def _reply(live_status: LiveStatus, path: str, query: dict[str, list[str]]) -> _Reply:
    match path:
        case "/":
            return _Reply(page.live_page(), "text/html; charset=utf-8")
        case "/metrics":
            return _Reply(exposition(live_status, query.get("name[]", ())), CONTENT_TYPE)
        case "/api/results":
            return _Reply(encode_record(list(live_status.records.values())), "application/json")
        case "/healthz":
            return _probe("The loop has hung." if live_status.silent_seconds > _HUNG_SECONDS else None)
        case "/readyz":
            return _probe(live_status.why_not_ready)
        case "/page/view":
            return _Reply(encode_view(live_status, query.get("experiment", [])[:1]), "application/json")
    if path.startswith(decisions.PREFIX):
        body, status = decisions.answer(live_status, path, query.get("require", []))
        return _Reply(encode_record(body), "application/json", status)
    if asset := page.asset(path):
        return _Reply(*asset, caching="max-age=3600" if "plotly" in path else "no-cache")
    routes = b"No such page. There are /, /metrics, /api/results, /api/decisions/, /healthz and /readyz.\n"
    return _Reply(routes, status=HTTPStatus.NOT_FOUND)


def _probe(trouble: str | None) -> _Reply:
    status = HTTPStatus.SERVICE_UNAVAILABLE if trouble else HTTPStatus.OK
    return _Reply(f"{trouble or 'ok'}\n".encode(errors="backslashreplace"), status=status)


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = _CLIENT_SECONDS

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if path in _PROBES or self.server.access.admits(self.headers.get("Authorization", "")):
            self._send(_reply(self.server.live_status, path, parse_qs(query, keep_blank_values=True)))
        else:
            self._send(_Reply(b"This needs the login of [http].\n", status=HTTPStatus.UNAUTHORIZED))

    do_HEAD = do_GET

    def do_POST(self) -> None:
        """Flagger's webhooks can only post. Their body is read, or closing would reset the connection."""
        if not self.path.startswith(decisions.PREFIX):
            return self.do_PUT()
        with suppress(ValueError):
            length = abs(int(self.headers.get("Content-Length", 0)))
            self.rfile.read(min(length, _MOST_BODY_BYTES))
        return self.do_GET()

    def do_PUT(self) -> None:
        self._send(_Reply(b"This server only reads.\n", status=HTTPStatus.METHOD_NOT_ALLOWED))

    do_PATCH = do_DELETE = do_PUT

    def _send(self, reply: _Reply) -> None:
        body = reply.body
        self.send_response(reply.status)
        if len(body) > _COMPRESS_FROM_BYTES and "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body, compresslevel=1)
            self.send_header("Content-Encoding", "gzip")
        if reply.status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", 'Basic realm="cuped-stream", charset="UTF-8"')
        self.send_header("Allow", "GET, HEAD")
        self.send_header("Cache-Control", reply.caching)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("Content-Type", reply.kind)
        self.send_header("Vary", "Accept-Encoding")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def handle(self) -> None:
        with suppress(OSError):  # the client went away
            super().handle()

    def version_string(self) -> str:
        return "cuped-stream"

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes would drown the service's own log."""


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, host: str, port: int, live_status: LiveStatus, access: Access) -> None:
        self.live_status, self.access = live_status, access
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._seats = threading.BoundedSemaphore(_MOST_CLIENTS)
        super().__init__((host, port), _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's own would wait for a reverse lookup

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._seats.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        """The handshake is on the client's own thread, so one that stalls holds up no other."""
        context = self.access.tls_context()
        if context is None:
            super().finish_request(request, client_address)
            return
        request.settimeout(_CLIENT_SECONDS)
        with suppress(OSError), context.wrap_socket(request, server_side=True) as secured:
            super().finish_request(secured, client_address)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._seats.release()


@contextmanager
def serving(address: str, live_status: LiveStatus, settings: Http | None = None) -> Iterator[str]:
    """Serve on a thread until the block ends. Yields the page's URL."""
    access = Access(settings or Http())
    host, port = split_address(address)
    try:
        server = _Server(host, port, live_status, access)
    except (OSError, UnicodeError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise CupedError(
            f"Cannot listen on {address}: {cause}. Choose another address with --listen."
        ) from None
    if warning := access.warning(str(server.server_address[0])):
        log.warning("%s", warning)
    scheme = "https" if access.tls_context() else "http"
    url_host = f"[{host}]" if ":" in host else host
    with server:
        threading.Thread(target=server.serve_forever, name="http", daemon=True).start()
        try:
            yield f"{scheme}://{url_host}:{server.server_address[1]}/"
        finally:
            server.shutdown()
