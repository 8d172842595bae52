"""cuped-stream gate: wait for the decision on an arm, and exit with its status."""

import argparse
import math
import os
import ssl
import time
import urllib.error
import urllib.request
from http import HTTPStatus
from http.client import HTTPException
from urllib.parse import quote, urlsplit

import msgspec

from cuped_stream.cli.terminal import print_json, tell
from cuped_stream.common.text import printable
from cuped_stream.config.tls import trusting
from cuped_stream.errors import ConfigError, CupedError
from cuped_stream.records import DecisionKind
from cuped_stream.web.access import credentials
from cuped_stream.web.decisions import PREFIX

# 1 and 2 mean what they do for every command.
STATUSES: dict[DecisionKind, int] = {
    "ship": 0,
    "roll_back": 3,
    "investigate": 4,
    "no_difference": 5,
    "inconclusive": 6,
    "keep_running": 7,
}
_LOGIN = ("CUPED_HTTP__USERNAME", "CUPED_HTTP__PASSWORD")
_PAUSE_SECONDS = 2
_REQUEST_SECONDS = 10
_PROGRESS_SECONDS = 60
_MOST_BYTES = 1 << 20


class _Answer(msgspec.Struct):
    experiment: str
    arm: str
    decision: DecisionKind
    reasons: list[str]
    harm: bool
    units: int
    caught_up: bool
    time: str

    @property
    def outcome(self) -> DecisionKind:
        return "roll_back" if self.harm else self.decision

    @property
    def is_settled(self) -> bool:
        """A worker that has just started lacks rows until it catches up, which needs no investigation."""
        return self.outcome == "roll_back" or (self.caught_up and self.decision != "keep_running")


class _Refusal(msgspec.Struct):
    error: str


def main(args: argparse.Namespace) -> int:
    request = _request(args)
    opener = _opener(args.cafile)
    deadline = time.monotonic() + (math.inf if args.seconds is None else args.seconds)
    told_at = -math.inf
    while True:
        answer = _ask(opener, request)
        now = time.monotonic()
        if (isinstance(answer, _Answer) and answer.is_settled) or now >= deadline:
            break
        if now - told_at >= _PROGRESS_SECONDS:
            tell(f"Waiting. {answer if isinstance(answer, str) else ' '.join(answer.reasons)}")
            told_at = now
        time.sleep(min(_PAUSE_SECONDS, deadline - now))
    if isinstance(answer, str):
        raise CupedError(answer)
    if not (answer.is_settled or (answer.caught_up and answer.units)):
        cause = f"Arm {args.arm!r} has no units" if answer.caught_up else "The service is behind its input"
        raise CupedError(f"{cause}, so nothing is known. Check the service and what feeds it.")
    if args.json:
        print_json([msgspec.json.encode(answer)])
    else:
        lines = [f"{answer.decision}: arm {answer.arm!r} of {answer.experiment!r}", *answer.reasons]
        print(*map(printable, lines), sep="\n  ")
    return STATUSES[answer.outcome]


def _request(args: argparse.Namespace) -> urllib.request.Request:
    try:
        parts = urlsplit(args.url)
        is_usable = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_usable = False
    # The address is not repeated: it may hold a password.
    if not (is_usable and args.url.isascii()) or set(args.url) & set("@?# "):
        raise ConfigError(
            "--url: write the page's address, such as https://HOST:9464. "
            f"A login goes in {' and '.join(_LOGIN)}."
        )
    names = "/".join(quote(os.fsencode(name), safe="") for name in (args.experiment, args.arm))
    username, password = (os.environ.get(name, "") for name in _LOGIN)
    headers = {"Authorization": f"Basic {credentials(username, password)}"} if username else {}
    return urllib.request.Request(args.url.rstrip("/") + PREFIX + names, headers=headers)


def _opener(cafile: str | None) -> urllib.request.OpenerDirector:
    """An opener that follows no redirect, which would take the login elsewhere."""
    try:
        context = trusting(cafile)
    except OSError as error:
        raise ConfigError(f"--cafile: {cafile} cannot be loaded ({error}). Name a PEM file.") from None
    opener = urllib.request.OpenerDirector()
    for handler in (
        urllib.request.ProxyHandler(),
        urllib.request.HTTPHandler(),
        urllib.request.HTTPSHandler(context=context),
    ):
        opener.add_handler(handler)
    return opener


def _ask(opener: urllib.request.OpenerDirector, request: urllib.request.Request) -> _Answer | str:
    """The answer, or why there is none for now."""
    try:
        with opener.open(request, timeout=_REQUEST_SECONDS) as reply:
            status, body = reply.status, reply.read(_MOST_BYTES)
    except (OSError, HTTPException, UnicodeError) as error:
        cause = getattr(error, "reason", error)
        if isinstance(cause, ssl.SSLCertVerificationError):
            raise ConfigError(
                f"The certificate of {request.host} is not trusted: {cause.verify_message}. "
                "Check --url and --cafile."
            ) from None
        return f"{request.host} does not answer: {cause}. Check --url, and that the service runs."
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        raise ConfigError(f"{request.host} refuses the login. Set {' and '.join(_LOGIN)}.")
    try:
        if status == HTTPStatus.OK:
            return msgspec.json.decode(body, type=_Answer)
        return msgspec.json.decode(body, type=_Refusal).error
    except (msgspec.DecodeError, UnicodeError):
        return f"{request.host} answers with status {status} and no decision. Check --url."
