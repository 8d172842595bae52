"""Asking a schema registry, through the REST API that Confluent defined and others offer too."""

import base64
import http.client
import ssl
import urllib.error
import urllib.request
from collections.abc import Collection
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
_ID_LIMIT = 2**31  # ids are Java's int, and a larger number gets a bare 404
# Karapace says this also of a schema that the login may not read. Confluent names the id.
_MAY_BE_HIDDEN = "Schema not found"
_GRANT = "Let registry.username read the subjects of the topic's schemas, and those that they refer to"


class NoGuidsError(Exception):
    """The registry gives its schemas no GUIDs, so every GUID is unknown to it."""


class _NotARegistryError(RegistryError):
    """The answer is none that the API defines."""


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Entry(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None
    id: int | None = None
    guid: str | None = None
    max_id: int | None = None


class _Listed(msgspec.Struct):
    id: int
    guid: UUID | None = None


class _Failure(msgspec.Struct):
    error_code: int
    message: str | None = None


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the login along to wherever it points."""

    def redirect_request(self, *arguments: Any) -> None:
        return None


class RegistryClient:
    """Raises `RegistryError` unless the registry itself has answered."""

    def __init__(self, settings: Registry) -> None:
        self.url = str(settings.url)
        self._headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        self._has_login = settings.password is not None
        if settings.password is not None:
            login = f"{settings.username}:{settings.password.get_secret_value()}"
            token = base64.b64encode(login.encode(errors="surrogateescape")).decode()
            self._headers["Authorization"] = f"Basic {token}"
        context = tls_context(settings) if self.url.startswith("https:") else None
        self._opener = urllib.request.build_opener(_NoRedirects, urllib.request.HTTPSHandler(context=context))
        self._readable_id: int | None = None

    def schema(self, id: SchemaId) -> Schema | None:
        """None may also mean that it is hidden, which `require_none_hidden` rules out."""
        entry = self._by_id(id) if isinstance(id, int) else self._by_guid(id)
        return None if entry is None else self._with_references(entry, {}, 0)

    def require_none_hidden(self, missed: Collection[SchemaId]) -> None:
        """A registry that hides schemas still tells its highest id. Those up to it have been given out."""
        ids = [id for id in missed if isinstance(id, int) and 0 < id < _ID_LIMIT]
        if ids and self._hides_schemas():
            sample = self._any_schema()
            if sample and min(ids) <= (sample.max_id or 0):
                raise self._error(
                    f"has given out the id {min(ids)}, but does not show its schema. {_GRANT}. "
                    "If it was deleted, list its file in registry.schema_file"
                )

    def latest(self, subject: str) -> tuple[int, Schema] | None:
        entry = self._latest(subject)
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

    def _latest(self, subject: str) -> _Entry | None:
        return self._get(f"subjects/{quote(subject, safe='')}/versions/latest", _Entry)

    def _by_id(self, id: int, query: str = "") -> _Entry | None:
        entry = self._get(f"schemas/ids/{id}{query}", _Entry) if id < _ID_LIMIT else None
        if entry:
            self._readable_id = id
        return entry

    def _by_guid(self, guid: UUID) -> _Entry | None:
        try:
            return self._get(f"schemas/guids/{guid}", _Entry)
        except _NotARegistryError:
            # Only Confluent 8 and later have this path. A proxy's 404 looks the same, so a schema decides.
            if (sample := self._any_schema()) and sample.guid:
                raise
        raise NoGuidsError

    def _any_schema(self) -> _Entry | None:
        """One that the registry shows now, with its highest id. None if it surely has no schemas."""
        query = "?fetchMaxId=true"
        if self._readable_id is not None and (entry := self._by_id(self._readable_id, query)):
            return entry
        subjects = self._get("subjects", list[str])
        if subjects == [] and not self._has_login:
            return None
        latest = self._latest(subjects[0]) if subjects else None
        if latest and latest.id is not None and (entry := self._by_id(latest.id, query)):
            return entry
        raise self._error(f"shows no schema at all. {_GRANT}")

    def _hides_schemas(self) -> bool:
        """Whether it answers for a schema that the login may not read as for one that does not exist."""
        if not self._has_login:
            return False
        answer = self._ask(f"schemas/ids/{_ID_LIMIT - 1}", _Entry)
        return isinstance(answer, _Failure) and answer.message == _MAY_BE_HIDDEN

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
                    version = f"version {reference.version} of {reference.subject!r}"
                    if self._hides_schemas():
                        raise self._error(f"does not show {version}, to which a schema refers. {_GRANT}")
                    raise SchemaError(f"it refers to {version}, which is gone")
                seen[path] = self._with_references(found, seen, depth + 1)
            references[reference.name] = seen[path]
        return Schema(kind, entry.schema, references)

    def _get(self, path: str, kind: type[T]) -> T | None:
        """None if the registry does not know it."""
        answer = self._ask(path, kind)
        return None if isinstance(answer, _Failure) else answer

    def _ask(self, path: str, kind: type[T]) -> T | _Failure:
        """No answer is ever quoted, since it may repeat the login."""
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
            failure = msgspec.json.decode(body, type=_Failure)
            if status == 404 and failure.error_code in _NOT_FOUND_CODES:
                return failure
        if status in (401, 403):
            advice = "Check registry.username and registry.password, and that they may read schemas"
            raise self._error(f"refuses the login (HTTP {status}). {advice}")
        if status == 429 or status >= 500:
            raise self._error(f"is failing (HTTP {status}). See to it, or wait")
        text = f"does not answer as a registry does (HTTP {status}). Check registry.url"
        raise self._error(text, _NotARegistryError)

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

    def _error(self, text: str, kind: type[RegistryError] = RegistryError) -> RegistryError:
        return kind(printable(f"The schema registry at {self.url} {text}."))
