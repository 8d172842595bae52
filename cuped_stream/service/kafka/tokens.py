"""Bearer tokens for a login: from an OAuth server, or signed with AWS credentials."""

import base64
import logging
import math
import os
import re
import ssl
import threading
import time
import urllib.error
import urllib.request
from abc import abstractmethod
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib.parse import quote_plus, urlencode, urlsplit

import msgspec
from kafka.net.sasl.oauth import AbstractTokenProvider

from cuped_stream.config.kafka import LOOPBACK, Kafka
from cuped_stream.errors import ConfigError
from cuped_stream.service.kafka.connecting import CredentialsError

log = logging.getLogger(__name__)
# A client's heartbeats wait meanwhile, so this is well within the group's session.
_TIMEOUT_SECONDS = 4
_RETRY_SECONDS = 5
_UNSTATED_LIFE_SECONDS = 120
_REPLY_BYTES = 1 << 20
_WORDS_QUOTED = 300


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """One token for all of a worker's connections, renewed when half of its life has passed."""

    def __init__(self) -> None:
        self._token = ""
        self._renew_at = self._expires_at = 0.0
        self._lock = threading.Lock()

    @abstractmethod
    def obtain(self) -> tuple[str, float]:
        """A new token, and the seconds that it lasts. Raises CredentialsError."""

    def token(self) -> str:
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    self._token, seconds = self.obtain()
                    self._renew_at, self._expires_at = now + seconds / 2, now + seconds
                except CredentialsError as error:
                    if time.time() >= self._expires_at:
                        raise
                    log.warning("The token was not renewed, and is used until it expires: %s", error.args[0])
                    self._renew_at = min(time.time() + _RETRY_SECONDS, self._expires_at)
            return self._token


class _Reply(msgspec.Struct):
    access_token: str = ""
    expires_in: float | None = None
    error: str = ""
    error_description: str = ""


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """The secret would go along to the other address."""

    def redirect_request(self, *_: Any) -> None:
        return None


class OAuthTokens(Tokens):
    """OAuth 2's grant of client credentials (RFC 6749, section 4.4)."""

    def __init__(self, settings: Kafka, tls: ssl.SSLContext) -> None:
        super().__init__()
        assert settings.sasl_oauth_token_url and settings.sasl_oauth_client_secret
        self._settings, self._url = settings, settings.sasl_oauth_token_url
        self._secret = settings.sasl_oauth_client_secret.get_secret_value()
        login = f"{quote_plus(str(settings.sasl_oauth_client_id))}:{quote_plus(self._secret)}"
        self._login = base64.b64encode(login.encode()).decode()
        proxies = urllib.request.ProxyHandler({} if urlsplit(self._url).hostname in LOOPBACK else None)
        self._opener = urllib.request.build_opener(
            _NoRedirects, proxies, urllib.request.HTTPSHandler(context=tls)
        )

    def extensions(self) -> dict[str, str]:
        return self._settings.sasl_oauth_extensions or {}

    def obtain(self) -> tuple[str, float]:
        server = f"the token server at {self._url.partition('?')[0]}"
        try:
            status, body = self._ask()
        except (OSError, HTTPException, ValueError) as error:
            cause = self._quotable(str(getattr(error, "reason", error)))
            raise CredentialsError(f"{server} cannot be reached ({cause})") from None
        reply = _Reply()
        with suppress(msgspec.MsgspecError, ValueError, RecursionError):
            reply = msgspec.json.decode(body, type=_Reply, strict=False)  # some send expires_in as text
        if status != 200:
            words = self._quotable(": ".join(filter(None, (reply.error, reply.error_description))))
            cause = f" ({words})" if words else ""
            raise CredentialsError(f"{server} answered {status}{cause}")
        if not re.fullmatch(r"[!-~]+", reply.access_token):
            raise CredentialsError(f"{server} answered with no access_token")
        seconds = reply.expires_in or 0
        return reply.access_token, seconds if 0 < seconds < math.inf else _UNSTATED_LIFE_SECONDS

    def _ask(self) -> tuple[int, bytes]:
        form = {"grant_type": "client_credentials", "scope": self._settings.sasl_oauth_scope}
        request = urllib.request.Request(
            self._url,
            urlencode({key: value for key, value in form.items() if value}).encode(),
            {"Authorization": f"Basic {self._login}", "Accept": "application/json"},
        )
        try:
            response = self._opener.open(request, timeout=_TIMEOUT_SECONDS)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read(_REPLY_BYTES)

    def _quotable(self, words: str) -> str:
        for secret in (self._login, self._secret, quote_plus(self._secret)):
            words = words.replace(secret, "***")
        return " ".join(words.split())[:_WORDS_QUOTED]


class MskTokens(Tokens):
    """From AWS's own signer, with the credentials that every AWS tool would find."""

    def __init__(self, settings: Kafka) -> None:
        super().__init__()
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError:
            raise ConfigError(
                """kafka.sasl_mechanism: "AWS_MSK_IAM" needs AWS's signer: pip install 'cuped-stream[aws]'"""
            ) from None
        from cuped_stream.service.kafka.aws_credentials import LastingCredentials

        self._sign = MSKAuthTokenProvider.generate_auth_token_from_credentials_provider
        self._region, self._credentials = aws_region(settings), LastingCredentials()

    def obtain(self) -> tuple[str, float]:
        try:
            token, expires_ms = self._sign(self._region, self._credentials)
        except CredentialsError:
            raise
        except Exception as error:
            raise CredentialsError(f"AWS's signer failed ({error})") from None
        # A role's credentials may end before the token that they signed, so it is not kept for long.
        return token, min(expires_ms / 1000 - time.time(), _UNSTATED_LIFE_SECONDS)


def aws_region(settings: Kafka) -> str:
    """The broker's name comes first: the environment's region is the client's, which may be another."""
    named = re.search(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com", settings.bootstrap_servers)
    if named:
        return named[1]
    if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        return region
    raise ConfigError("kafka.bootstrap_servers does not show the cluster's AWS region. Set AWS_REGION.")
