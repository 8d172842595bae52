"""Opens a stored sample of the service's topics and ledgers.

The samples name their topics by ids that no broker can be made to give, so the program cannot run on them.
This is therefore the one module of these tests that uses the service's internals.
"""

import base64
import gzip
import json
import shutil
import tomllib
from pathlib import Path

from cuped_stream import Config
from cuped_stream.folding.units import UnitAggregator
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.ledger.shuffle_format import unpack_shuffle_record
from cuped_stream.plan import Plan
from cuped_stream.results.history import History
from cuped_stream.results.reporting import report
from cuped_stream.service.coordination.changelog import Changelog
from cuped_stream.service.coordination.control_records import Published, ShuffleLayout, Suspected
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.final_records import FinalRecords
from cuped_stream.service.kafka.cluster import Topic
from cuped_stream.service.merging import Merger
from cuped_stream.service.roster import Roster
from cuped_stream.service.scope import Scope
from cuped_stream.service.shards.local import LocalCopy
from cuped_stream.service.snapshots import add_snapshots
from cuped_stream.state.tally import Tally
from tests.support.reference import as_dicts

PARTITIONS = 2


def messages_in(path):
    """A topic is kept as lines of a key and a value in base64."""
    lines = map(json.loads, gzip.decompress(path.read_bytes()).splitlines())
    return [(None if key is None else key.encode(), base64.b64decode(value)) for key, value in lines]


class StoredService:
    """The shards topic of the config NAME.toml in a sample's folder. Its ledgers are copied to `scratch`."""

    def __init__(self, folder: Path, name, scratch=None):
        self._folder = folder
        config = tomllib.loads((folder / f"{name}.toml").read_text())
        if scratch:
            config["kafka"]["state_dir"] = str(shutil.copytree(folder / "state", scratch / "state"))
        plan = Plan(Config.from_dict(config))
        self.history = History(plan)
        self._store = SharedState(Changelog("shards"), self.history)
        for key, value in messages_in(folder / f"{name}.shards.jsonl.gz"):
            self._store.changelog.absorb(key, value)
        self._store.refresh()
        topics = {shard.topic: Topic(shard.topic_id, PARTITIONS) for shard in self._store.versions}
        self._scope = Scope(Roster(plan, self._store), topics, PARTITIONS if plan.is_events else 0)

    def reset_experiments(self):
        return list(self._store.generations)

    def published_messages(self):
        published = self._store.control_record(("published",), Published)
        return sum(offset for _topic, _partition, offset in published.offsets)

    def shuffle_layout(self):
        layout = self._store.control_record(("shuffle", self._scope.shuffle_id), ShuffleLayout)
        return layout.hash, layout.partitions

    def forgotten_count(self):
        return len(self._scope.roster.forgotten)

    def suspicions(self, experiment):
        stored = self._store.control_record(("suspected", experiment), Suspected)
        return [suspicion.message for _grounds, suspicion in stored.findings]

    def hold_count(self):
        return len(self._store.retention(self._scope.shuffle_id).holds)

    def results(self):
        """Of the checkpoints, the published snapshots and the final experiments."""
        roster, merger = self._scope.roster, Merger(self._scope, self._store)
        merger.look({})
        tally = merger.tally()
        add_snapshots(tally, roster.live, self._store)
        live = report(roster.live, tally, None, merger.coverage())
        final = FinalRecords(roster, self._store, {}).records({}, tally, ())
        return as_dicts((live | final).values())

    def results_of_local_ledgers(self):
        loaded = [LocalCopy(shard, self._scope).load(self._scope.streams) for shard in self._scope.ledgers]
        ledgers = [ledger for ledger, _position in loaded]
        for partition, ledger in enumerate(ledgers):
            ledger.aliases.home = (partition, PARTITIONS)
        return self._results_of(ledgers)

    def results_of_whole_shuffle(self):
        """Of one ledger that is rebuilt from all partitions. With two ids, some facts would come twice."""
        ledger = Ledger(self._scope.streams)
        self._rebuild(ledger, self._scope.ledgers, "events.shuffle.jsonl.gz")
        return self._results_of([ledger])

    def results_of_shuffle_partitions(self):
        """Of a ledger for each partition, which is rebuilt as a worker with no state_dir does it."""
        ledgers = []
        for shard in self._scope.ledgers:
            ledger = Ledger(self._scope.streams)
            ledger.aliases.home = (shard.partition, PARTITIONS)
            ledger.forget(self._scope.roster.forgotten)
            self._rebuild(ledger, [shard], f"events.shuffle-{shard.partition}.jsonl.gz")
            ledgers.append(ledger)
        return self._results_of(ledgers)

    def _rebuild(self, ledger, shards, file_name):
        heads = filter(None, map(self._store.trimmed, shards))
        carried = [value for head in heads for value in head.carried]
        tail = [value for _key, value in messages_in(self._folder / file_name)]
        for value in carried + tail:
            ledger.add(unpack_shuffle_record(value, self._scope.streams).fact_batch)

    def _results_of(self, ledgers):
        for ledger in ledgers:
            while len(ledger.backlog):
                ledger.work_off_backlog()
        tally = Tally.sum(UnitAggregator(ledger).tally(self._store.clock.time) for ledger in ledgers)
        return as_dicts(report(self._scope.roster.live, tally).values())
