"""kafka-python's options for TLS and each kind of login, and what to say when a login fails."""

from importlib import import_module

from kafka import errors

from cuped_stream.config.kafka import Kafka
from cuped_stream.config.tls import tls_context
from cuped_stream.errors import ConfigError
from cuped_stream.service.kafka.connecting import CredentialsError
from cuped_stream.service.kafka.tokens import MskTokens, OAuthTokens


def login_options(settings: Kafka) -> dict[str, object]:
    options: dict[str, object] = {
        "security_protocol": settings.security_protocol,
        "sasl_mechanism": settings.sasl_mechanism,
        "ssl_context": tls_context(settings) if settings.security_protocol.endswith("SSL") else None,
    }
    match settings.sasl_mechanism:
        case "OAUTHBEARER":
            tls = tls_context(settings)
            tls.load_default_certs()  # the token server's authority is seldom the broker's
            return options | {"sasl_oauth_token_provider": OAuthTokens(settings, tls)}
        case "AWS_MSK_IAM":
            return options | {
                "sasl_mechanism": "OAUTHBEARER",
                "sasl_oauth_token_provider": MskTokens(settings),
            }
        case "GSSAPI":
            _require_gssapi()
            return options | {"sasl_kerberos_service_name": settings.sasl_kerberos_service_name or "kafka"}
    password = settings.sasl_plain_password
    return options | {
        "sasl_plain_username": settings.sasl_plain_username,
        "sasl_plain_password": None if password is None else password.get_secret_value(),
    }


def explain_login(settings: Kafka, error: Exception) -> str:
    broker = f"Kafka at {settings.bootstrap_servers}"
    words = str(error.args[0]) if error.args else ""
    if password := settings.sasl_plain_password:
        words = words.replace(password.get_secret_value(), "***")
    words = words.removeprefix("SaslAuthenticationFailedError: ").rstrip(". ")
    if isinstance(error, errors.UnsupportedSaslMechanismError):
        return (
            f"{broker} refused the login: it does not offer {settings.sasl_mechanism}. Check sasl_mechanism."
        )
    match settings.sasl_mechanism:
        case "OAUTHBEARER":
            who = f"client {settings.sasl_oauth_client_id!r}"
            advice = "the sasl_oauth keys"
        case "AWS_MSK_IAM":
            who = "this AWS identity"
            advice = "the AWS credentials, and that they allow kafka-cluster:Connect"
        case "GSSAPI":
            who = "this Kerberos principal"
            advice = "`klist` or KRB5_CLIENT_KTNAME, and sasl_kerberos_service_name"
        case _:
            who = repr(settings.sasl_plain_username)
            advice = "sasl_plain_username, sasl_plain_password and sasl_mechanism"
    if isinstance(error, CredentialsError):
        return f"Cannot log in to {broker}: {words}. Check {advice}."
    return f"{broker} refused the login of {who}: authentication failed ({words}). Check {advice}."


def _require_gssapi() -> None:
    try:
        import_module("gssapi")
    except (ImportError, OSError):
        raise ConfigError(
            """kafka.sasl_mechanism: "GSSAPI" needs its library: pip install 'cuped-stream[kerberos]'"""
        ) from None
