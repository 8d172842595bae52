"""/api/decisions/EXPERIMENT/ARM: one arm's decision, for a program that is about to act on it."""

from http import HTTPStatus
from typing import Any, get_args
from urllib.parse import unquote

from cuped_stream.common.text import suggestion
from cuped_stream.records import DecisionKind, Health, encode_record
from cuped_stream.results.live_status import LiveStatus

PREFIX = "/api/decisions/"
_MOST_LISTED = 10


def answer(live_status: LiveStatus, path: str, required: list[str]) -> tuple[dict[str, Any], HTTPStatus]:
    """The reply's body and status.

    A decision that is not among `required` is a conflict, for callers that read only the status.
    """
    names = path.removeprefix(PREFIX).split("/")
    if len(names) != 2:
        error = f"Ask for {PREFIX}EXPERIMENT/ARM, with %2F for a slash in a name."
        return {"error": error}, HTTPStatus.NOT_FOUND
    kinds = get_args(DecisionKind)
    if not set(required) <= set(kinds):
        return {"error": f"require takes one of: {', '.join(kinds)}."}, HTTPStatus.BAD_REQUEST
    if trouble := live_status.why_not_ready:
        return {"error": f"The results may be stale. {trouble}"}, HTTPStatus.SERVICE_UNAVAILABLE
    experiment, arm = map(unquote, names)
    health = live_status.records.get(encode_record(("health", experiment)))
    if not isinstance(health, Health):
        known = sorted({record.experiment for record in live_status.records.values()})
        listed = f" There is: {', '.join(known)}." if 0 < len(known) <= _MOST_LISTED else ""
        advice = suggestion(experiment, known) or listed
        return {"error": f"There is no experiment {experiment!r}.{advice}"}, HTTPStatus.NOT_FOUND
    found = health.decisions.get(arm)
    if found is None:
        advice = f" There is one on: {', '.join(health.decisions)}." if health.decisions else ""
        error = f"There is no decision on arm {arm!r} of {experiment!r}.{advice}"
        return {"error": error}, HTTPStatus.NOT_FOUND
    body = {
        "experiment": experiment,
        "arm": arm,
        "decision": found.decision,
        "reasons": found.reasons,
        "harm": found.harm,
        "units": health.units[arm],
        "caught_up": health.caught_up,
        "time": health.time,
    }
    is_conflict = bool(required) and found.decision not in required
    return body, HTTPStatus.CONFLICT if is_conflict else HTTPStatus.OK
