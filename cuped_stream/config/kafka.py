"""The [kafka] section."""

import re
from datetime import datetime, timedelta
from typing import Annotated, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    SecretStr,
    field_validator,
    model_validator,
)

from cuped_stream.config.section import Section
from cuped_stream.config.values import (
    Duration,
    TopicName,
    listed,
    parse_moment,
)

Mechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM", "GSSAPI"]
LOOPBACK = ("localhost", "127.0.0.1", "::1")

_PASSWORD_KEYS = ("sasl_plain_username", "sasl_plain_password")
_NEEDED_KEYS: dict[str, tuple[str, ...]] = {
    "OAUTHBEARER": ("sasl_oauth_token_url", "sasl_oauth_client_id", "sasl_oauth_client_secret"),
    "AWS_MSK_IAM": (),
    "GSSAPI": (),
}
_OPTIONAL_KEYS = {
    "OAUTHBEARER": ("sasl_oauth_scope", "sasl_oauth_extensions"),
    "GSSAPI": ("sasl_kerberos_service_name",),
}


def _token_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        is_plain = bool(parts.hostname) and parts.port != 0 and "@" not in parts.netloc
    except ValueError:
        is_plain = False
    if not is_plain or not re.fullmatch(r"https?://[!-~]+", url):
        raise ValueError("write an address such as https://login.example.com/token, with no password")
    if parts.scheme != "https" and parts.hostname not in LOOPBACK:
        raise ValueError("must start with https://, or the client's secret would travel in the clear")
    return url


def _extensions(extensions: dict[str, str]) -> dict[str, str]:
    for name, value in extensions.items():
        if not re.fullmatch(r"[A-Za-z]+", name) or name == "auth" or not re.fullmatch(r"[ -~]+", value):
            raise ValueError(f"{name!r} needs a name of letters alone, other than auth, and an ASCII value")
    return extensions


def _start_from(value: object) -> Literal["earliest"] | datetime:
    try:
        return "earliest" if value == "earliest" else parse_moment(value)
    except ValueError:
        raise ValueError('write "earliest" or a time such as 2026-01-05T00:00:00Z') from None


class Kafka(Section):
    """The broker, the topics and the login."""

    bootstrap_servers: str = "127.0.0.1:9092"
    topics: Annotated[tuple[TopicName, ...], BeforeValidator(listed), Field(min_length=1)] = ("observations",)
    name: TopicName = "cuped"
    interval: Duration = timedelta(seconds=1)
    start_from: Annotated[Literal["earliest"] | datetime, PlainValidator(_start_from)] = "earliest"
    keep: Duration | None = None
    replication_factor: Annotated[int, Field(ge=1, le=1000)] | None = None
    shuffle_partitions: Annotated[int, Field(ge=1, le=1024)] = 8
    state_dir: str | None = None
    fast_path: bool = True
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Mechanism | None = None
    sasl_plain_username: str | None = None
    sasl_plain_password: SecretStr | None = None
    sasl_oauth_token_url: Annotated[str, AfterValidator(_token_url)] | None = None
    sasl_oauth_client_id: str | None = None
    sasl_oauth_client_secret: SecretStr | None = None
    sasl_oauth_scope: str | None = None
    sasl_oauth_extensions: Annotated[dict[str, str], AfterValidator(_extensions)] | None = None
    sasl_kerberos_service_name: str | None = None
    ssl_cafile: str | None = None
    ssl_certfile: str | None = None
    ssl_keyfile: str | None = None
    ssl_password: SecretStr | None = None

    @property
    def _own_topics(self) -> set[str]:
        return {f"{self.name}.{suffix}" for suffix in ("results", "shards", "rejected", "shuffle")}

    @field_validator("bootstrap_servers", mode="before")
    @classmethod
    def _join_servers(cls, value: object) -> str:
        servers = [part.strip() for text in listed(value) for part in str(text).split(",")]
        for server in servers:
            match = re.fullmatch(r"(?:[\w.-]{1,253}|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?", server, re.ASCII)
            if not match or int(match[1] or 0) > 65_535:
                raise ValueError("write HOST:PORT, with commas between several, and no scheme or password")
        if not servers:
            raise ValueError("name at least one broker, as HOST:PORT")
        return ",".join(servers)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if len(set(self.topics)) < len(self.topics):
            raise ValueError("topics names a topic twice; keep one")
        if clash := self._own_topics.intersection(self.topics):
            raise ValueError(f"topics names {clash.pop()!r}, which the service writes; change name or topics")
        self._check_login()
        if (self.ssl_cafile or self.ssl_certfile) and not self.security_protocol.endswith("SSL"):
            raise ValueError('the ssl keys need security_protocol = "SSL" or "SASL_SSL"')
        if self.ssl_keyfile and not self.ssl_certfile:
            raise ValueError("ssl_keyfile needs ssl_certfile")
        return self

    def _check_login(self) -> None:
        given = [key for key, value in self if key.startswith("sasl_") and value]
        if not self.security_protocol.startswith("SASL"):
            if given:
                raise ValueError('the sasl keys need security_protocol = "SASL_SSL" or "SASL_PLAINTEXT"')
            return
        mechanism = self.sasl_mechanism
        if mechanism is None:
            raise ValueError(f"SASL needs sasl_mechanism: one of {', '.join(get_args(Mechanism))}")
        needed = _NEEDED_KEYS.get(mechanism, _PASSWORD_KEYS)
        if absent := [key for key in needed if key not in given]:
            raise ValueError(f'SASL with "{mechanism}" needs {" and ".join(absent)}')
        used = ("sasl_mechanism", *needed, *_OPTIONAL_KEYS.get(mechanism, ()))
        if stray := [key for key in given if key not in used]:
            raise ValueError(f'"{mechanism}" does not use {stray[0]}; remove it, or change sasl_mechanism')
        if mechanism == "AWS_MSK_IAM" and self.security_protocol != "SASL_SSL":
            raise ValueError('"AWS_MSK_IAM" needs security_protocol = "SASL_SSL"')
