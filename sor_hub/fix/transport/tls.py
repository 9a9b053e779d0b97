"""The FIX port's certificate, from the settings."""

import ssl

from sor_hub.model.errors import HubError
from sor_hub.settings import Settings


def acceptor_context(settings: Settings) -> ssl.SSLContext | None:
    cert, key, authority = settings.fix_tls_cert, settings.fix_tls_key, settings.fix_tls_client_ca
    if cert is None:
        if key or authority:
            raise HubError("SOR_FIX_TLS_KEY and SOR_FIX_TLS_CLIENT_CA need SOR_FIX_TLS_CERT")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    files = f"SOR_FIX_TLS_CERT ({cert}) with SOR_FIX_TLS_KEY ({key or 'not set'})"
    try:
        # With an empty password an encrypted key fails to load. With no password, OpenSSL would
        # prompt for one.
        context.load_cert_chain(cert, key, password="")
        if authority is not None:
            files = f"SOR_FIX_TLS_CLIENT_CA ({authority})"
            context.load_verify_locations(authority)
            # Admission demands a certificate only of a session that sets `certificate_name`.
            context.verify_mode = ssl.CERT_OPTIONAL
    except ssl.SSLError as error:
        cause = error.reason or "not unencrypted PEM"
        raise HubError(f"cannot use {files}: {cause}") from error
    except OSError as error:
        raise HubError(f"cannot read {files}: {error.strerror}") from error
    return context
