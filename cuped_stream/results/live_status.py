"""What a running process shows. The loop writes it and the HTTP server reads it, with no lock:
a mapping here is replaced whole, never changed.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from cuped_stream.records import Record
from cuped_stream.results.history import History

_SILENCE_SECONDS = 10
_FINAL_EXPORTED_SECONDS = 86_400


@dataclass
class Vitals:
    """This worker's own work. Counts run from its start, and times are seconds since 1970."""

    messages: int = 0
    """Read from the input topics, replays included."""
    rows: int = 0
    """Of those, the ones that counted."""
    rejected: Mapping[str, int] = field(default_factory=dict)
    lag: Mapping[tuple[str, int], int] = field(default_factory=dict)
    """Offsets behind the end, for each topic and partition that this worker owns."""
    checkpointed_at: float | None = None
    """When all that it had folded was last known to be stored. At rest this advances with no write."""
    published_at: float | None = None
    """When the results topic was last known to be current. Only the publisher has it."""
    publishing_seconds: float | None = None
    event_time: float | None = None
    """The clock by which windows close and experiments end. Only the publisher has it."""
    names_over_limit: int | None = None
    """Names in the data that `[discover]` matches but has no room for. Only the publisher has it."""
    fetch_path: str | None = None
    """"batches" or "records"; None with no broker."""


@dataclass
class LiveStatus:
    """What the page, the probes and the Prometheus endpoint show of a running process."""

    history: History
    records: Mapping[bytes, Record] = field(default_factory=dict)
    vitals: Vitals = field(default_factory=Vitals)
    is_publisher: bool = False
    """Every worker has the records, but only the publisher exports them to Prometheus."""
    trouble: str | None = "Starting."
    """Why it is not ready, as a sentence; None when it is."""
    config_trouble: str | None = None
    """Why the config's file is not the one that runs."""
    final_since: Mapping[str, float] = field(default_factory=dict)
    """When each final experiment became so, in seconds since 1970."""
    interval_seconds: float = 1.0
    heartbeat: float = field(default_factory=time.monotonic)
    """When the loop last came round."""

    @property
    def exported_records(self) -> Mapping[bytes, Record]:
        """For Prometheus, where series that never change would pile up and alerts would fire for ever."""
        before = time.time() - _FINAL_EXPORTED_SECONDS
        gone = {name for name, since in self.final_since.items() if since < before}
        return {key: record for key, record in self.records.items() if record.experiment not in gone}

    @property
    def silent_seconds(self) -> float:
        return time.monotonic() - self.heartbeat

    @property
    def may_be_deposed(self) -> bool:
        """After a freeze another worker has taken over, though this one has not heard of it yet."""
        return self.trouble is None and self.silent_seconds > _SILENCE_SECONDS

    @property
    def why_not_ready(self) -> str | None:
        return "Waiting for Kafka." if self.may_be_deposed else self.trouble
