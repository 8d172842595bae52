"""A covariate differs between the arms, which randomization should not allow."""

from collections.abc import Iterator

from cuped_stream.results.alerts.signal import DATA_ALARM_LEVEL, Evidence, Signal, is_clear


def signals(evidence: Evidence) -> Iterator[Signal]:
    experiment, health, checks = evidence.experiment, evidence.health, evidence.covariates
    tests = max(len(checks.tested[experiment.name]) * (len(health.units) - 1), 1)
    level = DATA_ALARM_LEVEL / tests
    worst = checks.worst.get(experiment.name)
    message = None
    if worst and worst.p_value < level:
        seen = f"averages {worst.mean:.6g} in arm {worst.arm!r} and {worst.control_mean:.6g} in the control"
        if worst.is_indicator:
            seen = (
                f"is missing for {worst.mean:.1%} of arm {worst.arm!r} and {worst.control_mean:.1%} of "
                "the control"
            )
        message = (
            f"Covariate {worst.covariate!r} {seen}, which chance cannot explain. "
            "Check that it is measured before "
            "exposure, that assignment is random, and that no arm loses units."
        )
    accumulators = (
        [worst.accumulator]
        if worst and message
        else [accumulator.id for accumulator in experiment.metrics.values()]
    )
    yield Signal(message, not worst or is_clear(worst.p_value, level), accumulators=accumulators)
