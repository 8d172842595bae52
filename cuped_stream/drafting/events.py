"""A draft for raw events."""

from collections.abc import Mapping, Sequence

from cuped_stream.common.paths import EXPERIMENT
from cuped_stream.common.toml_text import Lines
from cuped_stream.drafting import roles, tables
from cuped_stream.drafting.experiments import Assignments, write_experiments
from cuped_stream.drafting.exposures import Evidence, Exposures, find_exposures
from cuped_stream.drafting.feeds import Feed, Part, feeds_of, pooled
from cuped_stream.drafting.outcomes import MetricWriter, outcomes_of
from cuped_stream.drafting.sources import SourceWriter
from cuped_stream.drafting.traits import write_traits
from cuped_stream.errors import InputError


class EventsDraft:
    """What was found in the samples, which may then be written more than once."""

    def __init__(self, parts: Sequence[Part], arm: str | None, control: str | None) -> None:
        self._arm, self._control = arm, control
        self._feeds = feeds_of(parts)
        self._exposures = _exposures_in(self._feeds, arm)
        if not self._exposures:
            raise _no_exposures(parts, arm)

    @property
    def main_parts(self) -> Sequence[Part]:
        """Those that [input] describes."""
        return next(feed.parts for feed in self._feeds if self._exposures[0].shape in feed.shapes)

    def write(self, lines: Lines, phases: Mapping[str, list[str]]) -> None:
        sources = SourceWriter(lines, self._feeds, self._exposures)
        sources.write_input(is_arm_given=self._arm is not None)
        sources.write_sources()
        shapes = [shape for feed in self._feeds for shape in feed.shapes]
        main = self._exposures[0]
        names = {name for found in self._exposures for name in found.names}
        outcomes = outcomes_of((shape for shape in shapes if not shape.is_of_units), names)
        # A log with the arm on every row holds nothing from before the experiment.
        always_has_arm = len(shapes) == 1 and None not in main.shape.sample.first_of(main.arm.path).labels
        has_history = bool(main.shape.tracker) or not always_has_arm
        metrics = MetricWriter(lines, sources.event_field, has_history=has_history and bool(outcomes))
        if outcomes:
            metrics.write(outcomes)
        else:
            metrics.write_without_outcomes(main.shape)
        traits = write_traits(
            lines, (shape for shape in shapes if shape.is_of_units and shape.name not in names)
        )
        assignments = [Assignments(found.sample, found.arm, found.experiment) for found in self._exposures]
        write_experiments(lines, assignments, self._control, phases, traits)


def _exposures_in(feeds: Sequence[Feed], arm: str | None) -> list[Exposures]:
    """The surest first. Others join it only if they are plainly exposures, and name experiments alike."""
    found = [found for feed in feeds for shape in feed.shapes if (found := find_exposures(shape, arm))]
    found.sort(key=lambda found: (-found.evidence, not found.is_named_assignment, -len(found.unit.levels)))
    return found[:1] + [
        other
        for other in found[1:]
        if (other.evidence == Evidence.NAMED_SO or other.names == found[0].names)
        and (other.experiment is None) == (found[0].experiment is None)
        and EXPERIMENT not in other.arm.path + found[0].arm.path
    ]


def _no_exposures(parts: Sequence[Part], arm: str | None) -> InputError:
    sample = pooled(parts)
    if arm:
        roles.given_arm(sample, arm)  # if no field has that path, its error suggests another
    kind = "a table's changes" if tables.operation_of(sample) or tables.is_unwrapped(sample) else "raw events"
    return InputError(
        f"These are {kind}, but none in the sample is an exposure to an experiment, with a unit, a time "
        "and an arm. Give init the exposures' topic or file too, or name the field with the arm with --arm."
    )
