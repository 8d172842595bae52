"""Who may read: HTTP's basic login, and TLS."""

import base64
import hmac
import ipaddress
import logging
import ssl
from pathlib import Path

from cuped_stream.config.http import Http
from cuped_stream.errors import ConfigError

log = logging.getLogger(__name__)


def credentials(username: str, password: str) -> str:
    return base64.b64encode(f"{username}:{password}".encode(errors="surrogateescape")).decode()


class Access:
    """The login and the certificate of one server."""

    def __init__(self, settings: Http) -> None:
        self._settings = settings
        self._credentials: bytes | None = None
        if settings.username and settings.password:
            self._credentials = credentials(settings.username, settings.password.get_secret_value()).encode()
        self._versions = self._file_versions()
        self._context = self._load() if settings.ssl_certfile else None

    def admits(self, authorization: str) -> bool:
        if self._credentials is None:
            return True
        scheme, _, given = authorization.strip().partition(" ")
        return scheme.lower() == "basic" and hmac.compare_digest(given.strip().encode(), self._credentials)

    def tls_context(self) -> ssl.SSLContext | None:
        """The context with the certificate that is on disk now, so that a renewal needs no restart."""
        if self._context is None:
            return None
        versions = self._file_versions()
        if versions != self._versions:
            self._versions = versions
            try:
                self._context = self._load()
            except ConfigError as error:
                log.warning("%s The last good certificate is still in use.", error)
        return self._context

    def warning(self, bound_to: str) -> str | None:
        if ipaddress.ip_address(bound_to).is_loopback:
            return None
        if self._credentials is None:
            return (
                f"The page listens on {bound_to} with no login, so anyone who reaches it sees all results. "
                "Set http.username and http.password."
            )
        if self._context is None:
            return (
                "The login crosses the network unencrypted. Set http.ssl_certfile, unless a proxy adds TLS."
            )
        return None

    def _file_versions(self) -> list[tuple[int, int]]:
        paths = filter(None, (self._settings.ssl_certfile, self._settings.ssl_keyfile))
        try:
            stats = [Path(path).stat() for path in paths]
        except (OSError, ValueError):
            return []
        return [(stat.st_ino, stat.st_mtime_ns) for stat in stats]

    def _load(self) -> ssl.SSLContext:
        settings = self._settings
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        # With no password at all, OpenSSL would ask for one on the terminal.
        password = settings.ssl_password.get_secret_value() if settings.ssl_password else ""
        try:
            context.load_cert_chain(str(settings.ssl_certfile), settings.ssl_keyfile, password)
        except (OSError, ValueError) as error:
            raise ConfigError(
                f"http.ssl_certfile, ssl_keyfile or ssl_password: cannot be loaded ({error}). "
                "Name PEM files that can be read and that belong together."
            ) from None
        return context
