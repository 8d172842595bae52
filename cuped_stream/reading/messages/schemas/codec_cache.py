"""The codec for each schema id, fetched once and on a thread of its own."""

import logging
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, wait

from cuped_stream.common.text import printable
from cuped_stream.errors import RegistryError
from cuped_stream.reading.messages.schemas.registry import NoGuidsError, RegistryClient, SchemaId
from cuped_stream.reading.messages.schemas.schema import Schema, SchemaError
from cuped_stream.reading.messages.wire_format import Codec, Refusal

log = logging.getLogger(__name__)
UNKNOWN = Refusal("unknown_schema")
_IMPATIENT_SECONDS = 0.25
_PATIENT_SECONDS = 120
RETRY_SECONDS = 1
# An id that is unknown now may be registered a moment later.
_UNKNOWN_SECONDS = 30
_SECONDS_AFTER_A_MISS = 0.1
_MISSES_BEFORE_LISTING = 10
_SECONDS_BETWEEN_LISTINGS = 2


class CodecCache:
    """Remembers what a registry has said. Only its own word that an id is unknown costs a row."""

    def __init__(
        self, client: RegistryClient, open_codec: Callable[[Schema], Codec], is_patient: bool
    ) -> None:
        self._client, self._open_codec = client, open_codec
        self._patience = _PATIENT_SECONDS if is_patient else _IMPATIENT_SECONDS
        self._codecs: dict[SchemaId, Codec] = {}
        self._unknown_until: dict[SchemaId, float] = {}
        self._lookup: Future[None] | None = None
        self._failure: str | None = None
        self._lookup_at = self._request_at = self._listing_at = 0.0

    def codecs(self, ids: Collection[SchemaId]) -> dict[SchemaId, Codec]:
        """Raises `RegistryError` until the registry has answered for all of them."""
        if self._lookup and self._lookup.done():
            self._collect(self._lookup)
        if self._unanswered(ids) and not self._lookup and time.monotonic() >= self._lookup_at:
            self._lookup = lookup = Future[None]()
            # Not an executor's thread, for which a process that wants to stop would wait.
            threading.Thread(target=self._run, args=(lookup, list(ids)), daemon=True, name="registry").start()
            if wait([lookup], 0 if self._failure else self._patience).done:
                self._collect(lookup)
        if self._unanswered(ids):
            raise RegistryError(
                self._failure or f"The schema registry at {self._client.url} has not answered yet."
            )
        return {id: self._codecs.get(id, UNKNOWN) for id in ids}

    def _unanswered(self, ids: Collection[SchemaId]) -> list[SchemaId]:
        now = time.monotonic()
        return [id for id in ids if id not in self._codecs and self._unknown_until.get(id, 0) <= now]

    def _collect(self, lookup: Future[None]) -> None:
        self._lookup = self._failure = None
        try:
            lookup.result()
        except RegistryError as error:
            self._failure = str(error)

    def _run(self, lookup: Future[None], ids: list[SchemaId]) -> None:
        try:
            self._look_up(ids)
            lookup.set_result(None)
        except Exception as error:  # it is raised on the caller's thread
            self._lookup_at = time.monotonic() + RETRY_SECONDS
            lookup.set_exception(error)

    def _look_up(self, ids: list[SchemaId]) -> None:
        asked = self._unanswered(ids)
        # From the end, ids come before GUIDs, so that a schema is at hand to show whether there are any.
        left, misses = sorted(asked, key=lambda id: isinstance(id, int)), 0
        while left:
            if misses == _MISSES_BEFORE_LISTING:
                left = self._listed(left)
                misses += 1  # so that the list is asked for only once
                continue
            try:
                if not self._fetch(left.pop()):
                    misses += 1
            except NoGuidsError:
                self._request_at = time.monotonic() + _SECONDS_AFTER_A_MISS
                break  # only GUIDs are left
        self._client.require_none_hidden([id for id in asked if id not in self._codecs])
        # All get their time from now, so that none runs out while the others are asked for.
        now = time.monotonic()
        kept = {id: until for id, until in self._unknown_until.items() if until > now}
        self._unknown_until = kept | {id: now + _UNKNOWN_SECONDS for id in ids if id not in self._codecs}

    def _fetch(self, id: SchemaId) -> bool:
        time.sleep(max(self._request_at - time.monotonic(), 0))
        try:
            if (schema := self._client.schema(id)) is None:
                self._request_at = time.monotonic() + _SECONDS_AFTER_A_MISS
                return False
            self._codecs[id] = self._open_codec(schema)
        except SchemaError as error:
            log.warning("Schema %s cannot be used: %s.", id, printable(str(error)))
            self._codecs[id] = Refusal("unusable_schema")
        return True

    def _listed(self, ids: list[SchemaId]) -> list[SchemaId]:
        """Those that are still worth asking for. In a flood, one list answers for any number of ids."""
        time.sleep(max(self._listing_at - time.monotonic(), 0))
        listed = self._client.all_ids()
        self._listing_at = time.monotonic() + _SECONDS_BETWEEN_LISTINGS
        # A list with no GUIDs in it says nothing about a GUID, and an empty one nothing at all.
        kinds = set(map(type, listed))
        return [id for id in ids if id in listed or type(id) not in kinds]
