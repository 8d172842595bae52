"""What an experiment's rows were computed for: its definition, its accumulators and their columns."""

import msgspec

from cuped_stream.ledger.histories import LINKED
from cuped_stream.ledger.streams import Layout, Streams
from cuped_stream.plan import ExperimentPlan
from cuped_stream.plan.fingerprints import Definition


class Basis(msgspec.Struct):
    """What an experiment's rows were computed for."""

    definition: Definition
    accumulators: frozenset[str]

    @classmethod
    def of(cls, experiment: ExperimentPlan, streams: Streams, layout: Layout) -> "Basis":
        definition = experiment.definition | {"false is an arm": experiment.control == "false"}
        if layout.links:
            link_ids = sorted(streams.all[index].id for index in layout.links)
            definition["links"] = [layout.link_reach, *link_ids]
        # It is compared with one that was read from disk, where tuples have become lists.
        as_on_disk = msgspec.json.decode(msgspec.json.encode(definition))
        return cls(as_on_disk, experiment.accumulator_ids)


def columns_of(streams: Streams, layout: Layout) -> list[str]:
    """A name for each number in a row, which differs whenever its values may."""
    columns = ["arm", "first exposure"]
    columns += [f"total {name} of {streams.all[total.stream].id}" for name, total in layout.totals.items()]
    columns += [f"number {path}" for path in layout.numbers]
    columns += [f"name {path}" for path in layout.names]
    if layout.links:
        columns.append(LINKED)
    return columns
