"""One look at the input topics for `suspect_input`, on a thread and with connections of its own."""

import atexit
import logging
import threading
from collections.abc import Mapping
from dataclasses import replace

from cuped_stream.common.arrays import Ints
from cuped_stream.errors import CupedError
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.wire_format import WireSettings
from cuped_stream.service.kafka.sampling import SampledTopic, sample_each_topic
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions import Excerpt, by_experiment, suspicions_of
from cuped_stream.suspicions.sieve import Sieve

log = logging.getLogger(__name__)
MESSAGES_OF_A_TOPIC = 20_000
_MESSAGES_IN_ALL = 100_000
_PATIENCE_SECONDS = 2


class Look:
    """Starts at once. Nothing but `is_done` may be read until that is true."""

    def __init__(self, plan: Plan) -> None:
        self.found: Mapping[str, list[Suspicion]] = {}
        """By experiment."""
        self.trouble: str | None = None
        self.fault: str | None = None
        self._plan = plan
        self._is_unwanted = threading.Event()
        self._thread = threading.Thread(target=self._run, name="look-at-input", daemon=True)
        atexit.register(self._leave)
        self._thread.start()

    @property
    def is_done(self) -> bool:
        return not self._thread.is_alive()

    def _leave(self) -> None:
        """Python aborts if it exits with a thread inside Arrow. One that waits on a broker is left behind."""
        self._is_unwanted.set()
        self._thread.join(_PATIENCE_SECONDS)

    def _run(self) -> None:
        try:
            self._look()
        except CupedError as error:
            self.trouble = str(error)
        except Exception as error:
            log.exception("Looking at the input failed.")
            # Trying again would fail again, and nothing would ever ship or become final.
            self.fault = f"The input was not checked for suspect_input ({type(error).__name__}; see the log)."
        finally:
            atexit.unregister(self._leave)

    def _look(self) -> None:
        plan, config = self._plan, self._plan.config
        topics = list(config._source_by_topic)
        messages = min(MESSAGES_OF_A_TOPIC * len(topics), _MESSAGES_IN_ALL)
        excerpts: list[Excerpt] = []
        for sampled in sample_each_topic(config.kafka, topics, messages):
            if self._is_unwanted.is_set():
                return
            _, excerpt = sift(plan, sampled)
            excerpts.append(excerpt)
        self.found = by_experiment(plan, suspicions_of(plan, excerpts, shows_ids=False))


def sift(plan: Plan, sampled: SampledTopic) -> tuple[Batch, Excerpt]:
    """A topic's sample as its source reads it, and the part of it that the checks need."""
    source = plan.config._source_by_topic[sampled.topic]
    settings = WireSettings.of(plan.config)
    batch = MessageDecoder(settings, plan.for_source(source).fields).decode(sampled.values)
    batch = replace(batch, locate=sampled.locate, source=source)
    whole = MessageDecoder(settings, Fields())

    def messages_of(rows: Ints) -> list[bytes]:
        values = sampled.values.take(rows)
        messages = whole.as_json(values)
        if len(messages) == len(rows):
            return messages
        # It leaves out those that it cannot read, and each must keep its place.
        return [b"".join(whole.as_json(values[row : row + 1])) or b"{}" for row in range(len(rows))]

    sieve = Sieve(plan, source, sampled.topic)
    sieve.add(batch, messages_of)
    return batch, sieve.excerpt()._replace(is_even=sampled.is_whole)
