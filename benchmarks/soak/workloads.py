"""What is sent, and what the results must then be."""

from collections import Counter

from tests.support import company, events, manual, shop
from tests.support.service import Rig

PARTITIONS = 8


class Observations:
    def __init__(self, rig: Rig, rows: int, seed: int) -> None:
        self.rows = shop.shop_units(rows, seed)
        self.rows["pre_revenue"] = self.rows["pre_revenue"].round(2)
        self.sent = Counter()
        """By experiment and arm, the most units that any result may show."""
        self._rig = rig
        rig.create(PARTITIONS)

    def config(self, *, is_late: bool) -> dict:
        return shop.shop_config()

    def messages(self, part) -> dict[str, list[bytes]]:
        self.sent.update({("shop", arm): count for arm, count in part["arm"].value_counts().items()})
        return {self._rig.topic: part.to_json(orient="records", lines=True).encode().splitlines()}

    def check(self, records) -> None:
        shop.assert_shop_results(records, self.rows)


class Events:
    """Two unkeyed topics. The events have no ids, so nothing but the service can hide a repeat."""

    def __init__(self, rig: Rig, rows: int, seed: int) -> None:
        self.rows = events.random_log(rows // 14, seed).drop_duplicates("id")
        self.sent = Counter()
        self._exposed = set()
        self._topics = {False: rig.topic, True: f"{rig.name}-exposures"}
        for topic in self._topics.values():
            rig.create(PARTITIONS // 2, topic)

    def config(self, *, is_late: bool) -> dict:
        """Half way through, workers come back with one more metric."""
        metrics = dict(events.METRICS)
        if not is_late:
            metrics.popitem()
        config = events.events_config(metrics) | {"kafka": {"topics": list(self._topics.values())}}
        del config["input"]["event_id"]
        return config

    def messages(self, part) -> dict[str, list[bytes]]:
        is_exposure = part["event"] == "exposure"
        self._exposed.update(part[is_exposure][["test", "arm", "unit"]].itertuples(index=False, name=None))
        self.sent = Counter((test, arm) for test, arm, _ in self._exposed)
        return {
            self._topics[kind]: rows.to_json(orient="records", lines=True).encode().splitlines()
            for kind, rows in part.groupby(is_exposure)
        }

    def check(self, records) -> None:
        events.assert_results_of_query(records, self.rows)


class TwoIds:
    """Orders under a user's id, and links that come at any time. Again the events have no ids."""

    def __init__(self, rig: Rig, rows: int, seed: int) -> None:
        self.rows = manual.random_log(rows // 24, seed).drop_duplicates("id")
        self.sent = Counter()
        self._rig, self._exposed = rig, set()
        rig.create(PARTITIONS)

    def config(self, *, is_late: bool) -> dict:
        """Half way through, workers come back with a metric whose events bring more links."""
        config = manual.config_of(manual.LINKED_METRICS)
        del config["input"]["event_id"]
        return config if is_late else config | {"metrics": {"revenue": manual.LINKED_METRICS["revenue"]}}

    def messages(self, part) -> dict[str, list[bytes]]:
        exposures = part[(part["event"] == "exposure") & part["unit"].notna()]
        self._exposed.update(exposures[["arm", "unit"]].itertuples(index=False, name=None))
        self.sent = Counter(("x", arm) for arm, _ in self._exposed)
        return {self._rig.topic: part.to_json(orient="records", lines=True).encode().splitlines()}

    def check(self, records) -> None:
        manual.assert_linked_results(records, self.rows)


class Changes:
    """Five sources, whose records change, move and are deleted. No order of arrival is kept."""

    def __init__(self, rig: Rig, rows: int, seed: int) -> None:
        self.rows = company.random_log(rows // 34, seed)
        self.sent = Counter()
        self._name, self._exposed = rig.name, set()
        self._topics = {source: f"{rig.name}-{source}" for source in company.TABLES}
        self._topics[company.TRACKER] = rig.topic
        for topic in self._topics.values():
            rig.create(2, topic)

    def config(self, *, is_late: bool) -> dict:
        """Half way through, workers come back with one more source and metric, and read another anew."""
        config = company.company_config(self._name)
        if not is_late:
            config["metrics"] = {"net": company.METRICS["net"]}
            del config["sources"]["export"]
            config["sources"]["refunds"]["changes"] = {"key": ["after.id", "before.id"], "time": "source.ts"}
        return config

    def messages(self, part) -> dict[str, list[bytes | None]]:
        exposures = part[part["event"].isin(["seen", "assigned"])]
        self._exposed.update(exposures[["arm", "unit"]].itertuples(index=False, name=None))
        self.sent = Counter(("x", arm) for arm, _ in self._exposed)
        return {topic: company.messages_of(part, source) for source, topic in self._topics.items()}

    def check(self, records) -> None:
        company.assert_company_results(records, self.rows)
