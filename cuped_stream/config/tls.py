"""The four ssl keys, which [kafka] and [registry] both have, as a TLS context."""

import ssl

from cuped_stream.config.kafka import Kafka
from cuped_stream.config.registry import Registry
from cuped_stream.errors import ConfigError


def trusting(cafile: str | None) -> ssl.SSLContext:
    """A client's context that checks the chain, its dates and the host's name."""
    context = ssl.create_default_context(cafile=cafile)
    # From 3.13 Python also insists on extensions that private authorities, such as Strimzi's, leave out.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def tls_context(settings: Kafka | Registry) -> ssl.SSLContext:
    section = type(settings).__name__.lower()
    key = "ssl_cafile"  # the one to blame if loading fails
    try:
        context = trusting(settings.ssl_cafile)
        if settings.ssl_certfile:
            key = "ssl_certfile, ssl_keyfile or ssl_password"
            # With no password at all, OpenSSL would ask for one on the terminal.
            password = settings.ssl_password.get_secret_value() if settings.ssl_password else ""
            context.load_cert_chain(settings.ssl_certfile, settings.ssl_keyfile, password)
    except (OSError, ValueError) as error:
        raise ConfigError(
            f"{section}.{key}: cannot be loaded ({error}). Name PEM files that can be read."
        ) from None
    return context
