"""AWS credentials for MSK. Importing this needs the extra `aws`."""

from typing import Any

from botocore.credentials import CredentialProvider, RefreshableCredentials
from botocore.session import Session

from cuped_stream.service.kafka.connecting import CredentialsError


class LastingCredentials(CredentialProvider):  # type: ignore[misc]
    """Keeps one session of a role, where the signer would open a new one for each token.

    A session's name is part of the principal, which a broker lets no connection change as it logs in again.
    Unless AWS_ROLE_SESSION_NAME is set, each new session is named after the time.
    """

    def __init__(self) -> None:
        super().__init__()
        self._found: Any = None

    def load(self) -> Any:
        # Keys that do not renew themselves are looked for again, since their file may have been rewritten.
        if not isinstance(self._found, RefreshableCredentials):
            self._found = Session().get_credentials()
        if self._found is None:
            raise CredentialsError("no AWS credentials were found")
        return self._found.get_frozen_credentials()
