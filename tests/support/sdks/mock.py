"""A server on loopback that stands in for a vendor: it serves flags, and keeps what is posted to it."""

import gzip
import json
import ssl
import subprocess
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Mock:
    def __init__(self, flags=None, tls=False):
        self.bodies = bodies = []

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.answer(flags)

            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                bodies.append(gzip.decompress(body) if body.startswith(b"\x1f\x8b") else body)
                self.answer({"status": 1, "code": 200, "results": {}})

            def answer(self, content):
                text = json.dumps(content).encode()
                self.send_response(200)
                self.send_header("Content-Type", "application/json")
                self.send_header("Content-Length", str(len(text)))
                self.end_headers()
                self.wfile.write(text)

            def log_message(self, *_):
                pass

        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{server.server_port}"
        self.url = f"{'https' if tls else 'http'}://{self.address}"
        if tls:
            self.certificate = _certificate()
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(self.certificate)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()

    def events(self, key=None):
        """The messages of all the batches. Each batch lists them under `key`, or is the list."""
        batches = map(json.loads, self.bodies)
        return [event for batch in batches for event in (batch[key] if key else batch)]


def _certificate():
    path = str(Path(tempfile.mkdtemp()) / "mock.pem")
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=mock -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*command.split(), "-keyout", path, "-out", path], check=True, capture_output=True)
    return path
