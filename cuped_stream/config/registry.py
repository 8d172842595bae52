"""The [registry] section."""

import re
from typing import Annotated, Self

from pydantic import PlainValidator, SecretStr, field_validator, model_validator

from cuped_stream.config.section import Section

_URL = re.compile(r"https?://(?:[\w.-]+|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?(?:/[\w./:%~-]*)?", re.ASCII)


def _schema_files(value: object) -> str | dict[int, str] | None:
    if value is None or (isinstance(value, str) and value):
        return value
    if isinstance(value, dict) and all(
        re.fullmatch(r"[0-9]{1,9}", str(id)) and isinstance(path, str) for id, path in value.items()
    ):
        return {int(id): path for id, path in value.items()}
    raise ValueError('write a path, or a path for each schema id, such as { 7 = "order.avsc" }')


class Registry(Section):
    """Where the schemas of Avro, Protobuf and JSON Schema messages are found."""

    url: str | None = None
    username: str | None = None
    password: SecretStr | None = None
    ssl_cafile: str | None = None
    ssl_certfile: str | None = None
    ssl_keyfile: str | None = None
    ssl_password: SecretStr | None = None
    schema_file: Annotated[str | dict[int, str] | None, PlainValidator(_schema_files)] = None
    message_type: str | None = None

    @field_validator("url")
    @classmethod
    def _holds_no_login(cls, url: str | None) -> str | None:
        if url is None:
            return None
        match = _URL.fullmatch(url)
        if not match or int(match[1] or 0) > 65_535:
            raise ValueError(
                "write one address such as https://HOST:8081; a login goes in username and password"
            )
        return url.rstrip("/")

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("a login needs both username and password")
        if self.username and not self.url:
            raise ValueError("a login needs url")
        if (self.ssl_cafile or self.ssl_certfile) and not str(self.url).startswith("https:"):
            raise ValueError("the ssl keys need a url that starts with https://")
        if self.ssl_keyfile and not self.ssl_certfile:
            raise ValueError("ssl_keyfile needs ssl_certfile")
        if self.url and isinstance(self.schema_file, str):
            raise ValueError("one schema_file is for messages that name no schema; remove it, or url")
        return self
