"""The config does not fit its input. The checks are in suspicions/, since they need raw messages."""

from collections.abc import Iterator

from cuped_stream.results.alerts.signal import Evidence, Signal


def signals(evidence: Evidence) -> Iterator[Signal]:
    strong = [suspicion for suspicion in evidence.suspicions if not suspicion.is_warning]
    for metric in evidence.experiment.metrics:
        found = [suspicion for suspicion in strong if metric in suspicion.metrics]
        message = " ".join(suspicion.message for suspicion in found)
        # Two fixes may set one key, so the next is shown once the first is in.
        fix = found[0].fix if found else None
        yield Signal(message or None, not found, metric, is_advice=True, fix=fix)
