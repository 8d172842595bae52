"""A/A runs of a mean or a ratio, through the product's own estimators."""

from collections.abc import Callable, Iterator

import numpy as np

from cuped_stream.common.arrays import Floats, Ints, run_starts, stable_order
from cuped_stream.kinds.means.batches import method_of
from cuped_stream.kinds.trials import LOOKS, Outcomes, Trials, design_of, outcomes_of
from cuped_stream.plan import ExperimentPlan, Measure
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.estimators import Method
from cuped_stream.stats.inference import infer
from cuped_stream.stats.strata import estimate_in_strata

_FLOATS_AT_ONCE = 1 << 21
_RUNS_AT_ONCE = 20

CapsByLook = Callable[[Ints], list[float]]
"""From the look by which each unit has arrived to the cap at each look."""


def _no_caps(looks: Ints) -> list[float]:
    return [np.inf] * len(LOOKS)


def run_trials_of_means(
    measure: Measure, columns: Floats, trials: Trials, caps_by_look: CapsByLook = _no_caps
) -> Iterator[Outcomes]:
    random, assignment = np.random.default_rng(trials.seed), trials.assignment
    group_count = assignment.shares.size
    floats_in_a_cell = (len(measure.outcomes) + 2 * len(measure.covariates)) ** measure.order
    at_once = int(np.clip(_FLOATS_AT_ONCE // (len(LOOKS) * group_count * floats_in_a_cell), 1, _RUNS_AT_ONCE))
    for done in range(0, trials.runs, at_once):
        draws = [assignment.draw(random) for _ in range(min(at_once, trials.runs - done))]
        caps_by_run = [caps_by_look(places // group_count) for places in draws]
        cells = _cells_by_look(measure, columns, draws, caps_by_run, group_count)
        yield _judge(trials.experiment, cells.reshape(len(draws), len(LOOKS), *assignment.shares.shape))


def _cells_by_look(
    measure: Measure, columns: Floats, draws: list[Ints], caps_by_run: list[list[float]], group_count: int
) -> Cells:
    """The moments of all that has arrived, by run, look and group."""
    # A run is folded once for each cap that it passes through, and each look reads the fold of its cap.
    folds = sorted({(run, cap) for run, caps in enumerate(caps_by_run) for cap in caps})
    shape = (len(folds), len(LOOKS), group_count)
    cells = Cells.empty(shape, len(measure.outcomes), len(measure.covariates), measure.order)
    if columns.size:
        for fold, (run, cap) in enumerate(folds):
            _fold_arrivals(cells, fold, columns, draws[run], cap)
    for look in range(1, len(LOOKS)):
        cells[:, look] = cells[:, look - 1] + cells[:, look]
    fold_of_look = [[folds.index((run, cap)) for cap in caps] for run, caps in enumerate(caps_by_run)]
    return cells[fold_of_look, np.arange(len(LOOKS))]


def _fold_arrivals(cells: Cells, fold: int, columns: Floats, places: Ints, cap: float) -> None:
    """Fill `cells[fold]` with the units that are new at each look."""
    order = stable_order(places, cells.count[fold].size)
    starts = run_starts(places[order])
    looks, groups = np.divmod(places[order[starts]], cells.count.shape[2])
    columns = columns.take(order, axis=1)
    np.minimum(columns[0], cap, out=columns[0])
    cells[fold, looks, groups] = Cells.fold(columns, starts, cells.outcomes, cells.order)


def _judge(experiment: ExperimentPlan, cells: Cells) -> Outcomes:
    """The axes of `cells` are run, look, stratum and arm."""
    settings, design = experiment.settings, design_of(experiment)
    runs, looks = cells.count.shape[:2]
    # The estimators take one leading axis, so the runs' looks are laid end to end.
    every_look = cells[np.divmod(np.arange(runs * looks), looks)]
    last_looks = slice(looks - 1, None, looks)
    with np.errstate(all="ignore"):
        contrast = estimate_in_strata(every_look, method_of(experiment), settings.sampling_fraction)
        adjusted = infer(contrast, design)
        raw = infer(estimate_in_strata(cells[:, -1], Method("unadjusted")), design)
        variance_removed = 1 - (adjusted.effect.std_error[last_looks] / raw.effect.std_error) ** 2
    return outcomes_of(adjusted, settings.alpha, variance_removed)
