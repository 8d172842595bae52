"""A metric leaves out more of one arm's units than of the control's, for values that it cannot use."""

from collections.abc import Iterator

from cuped_stream.results.alerts.signal import DATA_ALARM_LEVEL, Evidence, Signal, is_clear
from cuped_stream.results.losses import worst_loss


def signals(evidence: Evidence) -> Iterator[Signal]:
    experiment, tally = evidence.experiment, evidence.tally
    for metric, accumulator in experiment.metrics.items():
        loss = worst_loss(experiment, accumulator, evidence.arm_counts, tally, of_nulls=False)
        message = None
        if loss and loss.p_value < DATA_ALARM_LEVEL:
            example = tally.examples.get(accumulator.id)
            such_as = f", such as {example!r}" if example else ""
            message = (
                f"Metric {metric!r} leaves out {loss.share:.2%} of arm {loss.arm!r} and "
                f"{loss.control_share:.2%} of the control for an unusable value{such_as}. The units that "
                "remain are not alike. Check how that arm's code writes the field, and send plain numbers."
            )
        yield Signal(
            message, not loss or is_clear(loss.p_value, DATA_ALARM_LEVEL), metric, None, [accumulator.id]
        )
