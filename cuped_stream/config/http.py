"""The [http] section."""

from typing import Self

from pydantic import SecretStr, model_validator

from cuped_stream.config.section import Section
from cuped_stream.config.values import Address


class Http(Section):
    """Where the page and the Prometheus endpoint are served, and to whom."""

    listen: Address = "127.0.0.1:9464"
    username: str | None = None
    password: SecretStr | None = None
    ssl_certfile: str | None = None
    ssl_keyfile: str | None = None
    ssl_password: SecretStr | None = None

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        # An empty variable must not leave the server open without a word.
        wants_login = self.username is not None or self.password is not None
        if wants_login and not (self.username and self.password):
            raise ValueError("a login needs both username and password, and neither may be empty")
        if ":" in (self.username or ""):
            raise ValueError("a username cannot hold a colon, which HTTP puts before the password")
        wants_tls = any(
            value is not None for value in (self.ssl_certfile, self.ssl_keyfile, self.ssl_password)
        )
        if wants_tls and not self.ssl_certfile:
            raise ValueError("TLS needs the path of a certificate in ssl_certfile")
        return self
