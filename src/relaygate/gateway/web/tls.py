"""The server's certificate."""

import ssl

from relaygate.adapters.health import explain
from relaygate.gateway.web.settings import TlsSettings


def load_certificate(tls: TlsSettings) -> ssl.SSLContext:
    """It blocks. Raises `OSError`, with the cause in plain words."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        # Without a password, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(tls.cert, tls.key, password="")
    except OSError as error:
        cause = explain(error)
        if isinstance(error, ssl.SSLError):
            cause = "it takes a certificate and its own key, in PEM form and without a passphrase"
        raise OSError(f"cannot use {tls.cert} with the key in {tls.key or 'it'}: {cause}") from None
    return context
