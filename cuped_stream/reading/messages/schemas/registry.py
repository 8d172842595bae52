"""Asking a schema registry, through the REST API that Confluent defined and others offer too."""

import base64
import http.client
import ssl
import urllib.error
import urllib.request
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import quote
from uuid import UUID

import msgspec

from cuped_stream import limits
from cuped_stream.common.text import printable
from cuped_stream.config.registry import Registry
from cuped_stream.config.tls import tls_context
from cuped_stream.errors import RegistryError
from cuped_stream.reading.messages.schemas.schema import AVRO, DEEPEST_REFERENCES, JSON, Schema, SchemaError

T = TypeVar("T")
SchemaId = int | UUID
TIMEOUT_SECONDS = 10
_LARGEST_ANSWER = 64 * limits.MIB
_PAGE, _MOST_LISTED = 500, 100_000
# A bare 404 may come from a wrong path or a proxy, and must not cost any rows.
_NOT_FOUND_CODES = range(40_400, 40_500)


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Entry(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None
    id: int | None = None


class _Listed(msgspec.Struct):
    id: int
    guid: UUID | None = None


class _Failure(msgspec.Struct):
    error_code: int


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the login along to wherever it points."""

    def redirect_request(self, *arguments: Any) -> None:
        return None


class RegistryClient:
    """Raises `RegistryError` unless the registry itself has answered."""

    def __init__(self, settings: Registry) -> None:
        self.url = str(settings.url)
        self._headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        if settings.password is not None:
            login = f"{settings.username}:{settings.password.get_secret_value()}"
            token = base64.b64encode(login.encode(errors="surrogateescape")).decode()
            self._headers["Authorization"] = f"Basic {token}"
        context = tls_context(settings) if self.url.startswith("https:") else None
        self._opener = urllib.request.build_opener(_NoRedirects, urllib.request.HTTPSHandler(context=context))

    def schema(self, id: SchemaId) -> Schema | None:
        entry = self._get(f"schemas/{'ids' if isinstance(id, int) else 'guids'}/{id}", _Entry)
        return None if entry is None else self._with_references(entry, {}, 0)

    def latest(self, subject: str) -> tuple[int, Schema] | None:
        entry = self._get(f"subjects/{quote(subject, safe='')}/versions/latest", _Entry)
        return (entry.id, self._with_references(entry, {}, 0)) if entry and entry.id is not None else None

    def all_ids(self) -> set[SchemaId]:
        """The id and GUID of every schema, or nothing if the registry fails or does not list them all."""
        listed: list[_Listed] = []
        with suppress(RegistryError):
            while page := self._get(
                f"schemas?deleted=true&offset={len(listed)}&limit={_PAGE}", list[_Listed]
            ):
                if page == listed[-len(page) :]:  # it takes no notice of the offset
                    return set()
                listed += page
                if len(listed) > _MOST_LISTED:
                    return set()
            if page == []:  # the end of the list, whereas None is a 404
                return {id for schema in listed for id in (schema.id, schema.guid) if id is not None}
        return set()

    def _with_references(self, entry: _Entry, seen: dict[str, Schema], depth: int) -> Schema:
        if depth > DEEPEST_REFERENCES:
            raise SchemaError("its references go round in a circle")
        kind = entry.schema_type or AVRO
        if kind == JSON:  # nothing is validated against it, so what it refers to is not needed
            return Schema(kind, entry.schema)
        references = {}
        for reference in entry.references or ():
            path = f"subjects/{quote(reference.subject, safe='')}/versions/{reference.version}?deleted=true"
            if path not in seen:
                if (found := self._get(path, _Entry)) is None:
                    raise SchemaError(
                        f"it refers to version {reference.version} of {reference.subject!r}, which is gone"
                    )
                seen[path] = self._with_references(found, seen, depth + 1)
            references[reference.name] = seen[path]
        return Schema(kind, entry.schema, references)

    def _get(self, path: str, kind: type[T]) -> T | None:
        """None if the registry does not know it. No answer is ever quoted, since it may repeat the login."""
        request = urllib.request.Request(f"{self.url}/{path}", headers=self._headers)
        try:
            try:
                reply = self._opener.open(request, timeout=TIMEOUT_SECONDS)
            except urllib.error.HTTPError as error:
                reply = error
            with reply:
                status, body = reply.status, reply.read(_LARGEST_ANSWER)
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise self._unreachable(getattr(error, "reason", error), error) from None
        with suppress(msgspec.MsgspecError, ValueError, RecursionError):
            if status == 200:
                return msgspec.json.decode(body, type=kind, strict=False)
            if status == 404 and msgspec.json.decode(body, type=_Failure).error_code in _NOT_FOUND_CODES:
                return None
        if status in (401, 403):
            advice = "Check registry.username and registry.password, and that they may read schemas"
            raise self._error(f"refuses the login (HTTP {status}). {advice}")
        if status == 429 or status >= 500:
            raise self._error(f"is failing (HTTP {status}). See to it, or wait")
        raise self._error(f"does not answer as a registry does (HTTP {status}). Check registry.url")

    def _unreachable(self, reason: object, error: Exception) -> RegistryError:
        cause = next((failure for failure in (reason, error) if isinstance(failure, OSError)), None)
        if isinstance(cause, ssl.SSLCertVerificationError):
            key = "ssl_cafile"
        elif isinstance(cause, ssl.SSLError):
            key = "url and registry.ssl_certfile"
        else:
            key = "url"
        return self._error(
            f"cannot be reached ({cause or type(error).__name__}). Check it, and registry.{key}"
        )

    def _error(self, text: str) -> RegistryError:
        return RegistryError(printable(f"The schema registry at {self.url} {text}."))
