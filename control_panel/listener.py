"""The web app's port and certificate, which `sor-hub serve` tries without loading FastAPI."""

import errno
import socket
import ssl

from sor_hub.model.errors import HubError
from sor_hub.settings import Settings


def check_tls(settings: Settings) -> None:
    if settings.http_tls_cert is None:
        if settings.http_tls_key is not None:
            raise HubError("SOR_HTTP_TLS_KEY is set, but SOR_HTTP_TLS_CERT is not")
        return
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(settings.http_tls_cert, settings.http_tls_key, password="")
    except OSError as error:
        raise HubError(
            f"cannot use SOR_HTTP_TLS_CERT ({settings.http_tls_cert}) with SOR_HTTP_TLS_KEY "
            f"({settings.http_tls_key or 'unset'}) as a PEM certificate and its key: {error}"
        ) from error


def listen(settings: Settings) -> socket.socket:
    host, port = settings.http_host, settings.http_port
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise HubError(
                f"port {port} on {host} is in use: stop what holds it, or set SOR_HTTP_PORT"
            ) from error
        cause = str(error.strerror).partition(" (while")[0]
        raise HubError(
            f"cannot listen for HTTP on {host}:{port}: {cause} (SOR_HTTP_HOST, SOR_HTTP_PORT)"
        ) from error
