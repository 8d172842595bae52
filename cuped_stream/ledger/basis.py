"""What an experiment's rows were computed for: its definition, its accumulators and their columns."""

import msgspec

from cuped_stream.ledger.funnels import has_shared_events
from cuped_stream.ledger.histories import LINKED
from cuped_stream.ledger.layout import Layout
from cuped_stream.ledger.streams import Streams
from cuped_stream.plan import Accumulator, ExperimentPlan
from cuped_stream.plan.fingerprints import Definition, attribute_definition


class Basis(msgspec.Struct, omit_defaults=True):
    """What an experiment's rows were computed for."""

    definition: Definition
    accumulators: frozenset[str]
    corrected: frozenset[str] = frozenset()
    """Those that earlier releases computed wrongly. They stored no such list, so these are computed again."""

    @classmethod
    def of(cls, experiment: ExperimentPlan, streams: Streams, layout: Layout) -> "Basis":
        definition = experiment.definition | {"false is an arm": experiment.control == "false"}
        if layout.links:
            link_ids = sorted(streams.all[index].id for index in layout.links)
            definition["links"] = [layout.link_reach, *link_ids]
        if streams.origins:
            definition["origins"] = sorted(streams.origins)
        # It is compared with one that was read from disk, where tuples have become lists.
        as_on_disk = msgspec.json.decode(msgspec.json.encode(definition))
        accumulators = experiment.accumulators.values()
        corrected = (
            accumulator.id for accumulator in accumulators if _was_wrong(accumulator, streams, layout)
        )
        return cls(as_on_disk, experiment.accumulator_ids, frozenset(corrected))


def _was_wrong(accumulator: Accumulator, streams: Streams, layout: Layout) -> bool:
    """Placeholders once counted as distinct values, and one event could pass two steps of a funnel."""
    totals = [layout.totals[column] for column in accumulator.measure.outcomes]
    return any(
        total.aggregate == "distinct"
        or has_shared_events([streams.all[step] for step in (*total.earlier_steps, total.stream)])
        for total in totals
    )


def columns_of(streams: Streams, layout: Layout) -> list[str]:
    """A name for each number in a row, which differs whenever its values may."""
    attributes = streams.plan.config.attributes

    def defined(name: str) -> str:
        return f"{name} = {attribute_definition(attributes[name])}" if name in attributes else name

    columns = ["arm", "first exposure"]
    columns += [
        f"total {defined(name)} of {streams.all[total.stream].id}" for name, total in layout.totals.items()
    ]
    columns += [f"number {path}" for path in layout.numbers]
    columns += [f"name {defined(path)}" for path in layout.names]
    if layout.links:
        columns.append(LINKED)
    return columns
