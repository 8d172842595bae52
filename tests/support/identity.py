"""What vouches for a client, each on loopback: certificates, token servers and a Kerberos realm."""

import base64
import json
import os
import shutil
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus

from tests.support.processes import free_port, start_tethered, stop_tethered
from tests.support.quick import needs_server


def _run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, **options).stdout


def write_certificate(folder):
    """Write cert.pem and key.pem for 127.0.0.1, and the two in both.pem, as a broker wants them."""
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    _run("openssl", *request.split(), "-keyout", folder / "key.pem", "-out", folder / "cert.pem")
    (folder / "both.pem").write_text((folder / "key.pem").read_text() + (folder / "cert.pem").read_text())


def write_lax_certificate(folder):
    """As `write_certificate`, but signed by ca.pem and with no authority key identifier, like Strimzi's."""
    authority = "req -x509 -newkey rsa:2048 -nodes -subj /CN=authority -keyout ca.key -out ca.pem"
    request = "req -newkey rsa:2048 -nodes -subj /CN=test -keyout key.pem -out request.pem"
    signing = (
        "x509 -req -in request.pem -CA ca.pem -CAkey ca.key -set_serial 1 -extfile extensions -out cert.pem"
    )
    (folder / "extensions").write_text("subjectAltName=IP:127.0.0.1\nauthorityKeyIdentifier=none\n")
    for command in (authority, request, signing):
        _run("openssl", *command.split(), cwd=folder)
    (folder / "both.pem").write_text((folder / "key.pem").read_text() + (folder / "cert.pem").read_text())


def serving_tls(folder):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "both.pem")
    return context


def _base64(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class TokenServer(ThreadingHTTPServer):
    """Gives JSON Web Tokens, signed with the folder's key.pem, to the client that knows its secret."""

    CLIENT, SECRET = "app", "{oauth-secret: +/%}"

    def __init__(self, folder, tls=None):
        super().__init__(("127.0.0.1", 0), _TokenHandler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server_port}"
        self._key = folder / "key.pem"
        modulus = _run("openssl", "rsa", "-in", self._key, "-noout", "-modulus").decode().split("=")[1]
        key = {"kty": "RSA", "kid": "1", "alg": "RS256", "e": "AQAB", "n": _base64(bytes.fromhex(modulus))}
        self.public_keys = json.dumps({"keys": [key]})
        self.reset()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self):
        self.seconds = 3600
        self.audience = "kafka"
        self.issued = []
        self.forms = []
        self.reply = None
        """A status and a body to give in place of a token."""

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    def issue(self):
        now = int(time.time())
        claims = {
            "sub": self.CLIENT,
            "iss": "test",
            "aud": self.audience,
            "iat": now,
            "exp": now + self.seconds,
        }
        header = {"alg": "RS256", "kid": "1"}
        text = ".".join(_base64(json.dumps(part).encode()) for part in (header, claims))
        signature = _run("openssl", "dgst", "-sha256", "-sign", self._key, input=text.encode())
        self.issued.append(f"{text}.{_base64(signature)}")
        return {"access_token": self.issued[-1], "token_type": "Bearer", "expires_in": self.seconds}


class _TokenHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._answer(200, self.server.public_keys)

    def do_POST(self):
        server = self.server
        server.forms.append(parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        client, secret = map(unquote_plus, login.split(":"))
        if server.reply:
            self._answer(*server.reply)
        elif (client, secret) == (server.CLIENT, server.SECRET):
            self._answer(200, json.dumps(server.issue()))
        else:  # as careless as a server could be
            self._answer(
                401, json.dumps({"error": "invalid_client", "error_description": f"{secret} is wrong"})
            )

    def _answer(self, status, body):
        self.send_response(status)
        self.send_header("Location", f"{self.server.url}/elsewhere")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *arguments):
        pass


@contextmanager
def role_server(secret):
    """Stands in for AWS's STS. Yields its address, and the session's name in each request for a pod's role.

    A key's id holds that name, so a broker can make it the principal. Keys are due for renewal at once.
    """
    sessions = []

    class Handler(_TokenHandler):
        def do_POST(self):
            form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
            sessions.extend(form["RoleSessionName"])
            expiry = (datetime.now(UTC) + timedelta(minutes=5)).isoformat()
            answer = (
                f"<Credentials><AccessKeyId>ROLE-{sessions[-1]}</AccessKeyId>"
                f"<SecretAccessKey>{secret}</SecretAccessKey><SessionToken>made-up</SessionToken>"
                f"<Expiration>{expiry}</Expiration></Credentials>"
            )
            for tag in ("AssumeRoleWithWebIdentityResult", "AssumeRoleWithWebIdentityResponse"):
                answer = f"<{tag}>{answer}</{tag}>"
            self._answer(200, answer)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server.url, sessions
        finally:
            server.shutdown()


REALM = "CUPED.TEST"
_SEARCHED = f"{os.environ['PATH']}:/usr/sbin"
_KERBEROS = """\
[libdefaults]
default_realm = {realm}
dns_lookup_kdc = false
dns_lookup_realm = false
dns_canonicalize_hostname = false
qualify_shortname = ""
rdns = false
[realms]
{realm} = {{
  kdc = 127.0.0.1:{port}
  kdc_listen = 127.0.0.1:{port}
  kdc_tcp_listen = 127.0.0.1:{port}
  database_name = {folder}/principals
  key_stash_file = {folder}/stash
}}
"""


def has_kerberos():
    return all(shutil.which(name, path=_SEARCHED) for name in ("krb5kdc", "kdb5_util", "kadmin.local"))


@contextmanager
def kerberos_realm(folder):
    """Run MIT's KDC. The folder gets krb5.conf, and a keytab each for `kafka/127.0.0.1` and `app`."""
    needs_server()
    settings = folder / "krb5.conf"
    settings.write_text(_KERBEROS.format(realm=REALM, port=free_port(), folder=folder))
    env = {"PATH": _SEARCHED, "KRB5_CONFIG": str(settings), "KRB5_KDC_PROFILE": str(settings)}
    _run("kdb5_util", "create", "-s", "-P", "made-up", env=env)
    for principal in ("kafka/127.0.0.1", "app"):
        keytab = folder / f"{principal.partition('/')[0]}.keytab"
        for query in (f"addprinc -randkey {principal}", f"ktadd -k {keytab} {principal}"):
            _run("kadmin.local", "-p", "admin", "-q", query, env=env)
    process = start_tethered(["krb5kdc", "-n"], env=env, stderr=subprocess.DEVNULL)
    try:
        yield
    finally:
        stop_tethered(process)
