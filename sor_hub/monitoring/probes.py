"""Just enough HTTP for health checks and scrapes: one bounded request a connection."""

import asyncio
import os
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple

import structlog

from sor_hub.model.errors import HubError

MAX_REQUEST_BYTES = 8192
MAX_CONNECTIONS = 64  # one more ends the oldest, so that idlers cannot fail a health check
TIMEOUT_S = 5.0

log = structlog.get_logger()


class Response(NamedTuple):
    status: int
    content_type: str = "text/plain"
    body: bytes = b""


Routes = Mapping[str, Callable[[], Response]]


class Probes:
    server: asyncio.Server

    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._clients: list[asyncio.StreamWriter] = []

    def close(self) -> None:
        self.server.close()
        for client in self._clients:
            client.transport.abort()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= MAX_CONNECTIONS:
            self._clients.pop(0).transport.abort()
        self._clients.append(writer)
        try:
            async with asyncio.timeout(TIMEOUT_S):
                request = await reader.readuntil(b"\r\n\r\n")
                if not writer.is_closing():
                    writer.write(self._answer(request))
                    writer.close()
                    await writer.wait_closed()
        # Python 3.11 logs a handler that ends as cancelled, which any may at shutdown.
        except (OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
            writer.transport.abort()
        finally:
            if writer in self._clients:
                self._clients.remove(writer)

    def _answer(self, request: bytes) -> bytes:
        words = request.partition(b"\r\n")[0].decode("latin-1").split()
        status, content_type, body = self._route(*words[:2]) if len(words) == 3 else Response(400)
        head = (
            f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nContent-Type: {content_type}\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + (b"" if words[:1] == ["HEAD"] else body)

    def _route(self, method: str, target: str) -> Response:
        route = self._routes.get(target.partition("?")[0])
        if route is None:
            return Response(404)
        # HAProxy checks with OPTIONS unless it is told otherwise.
        if method not in ("GET", "HEAD", "OPTIONS"):
            return Response(405)
        try:
            return route()
        except Exception:
            log.exception("a probe failed", path=target)
            return Response(500)


async def listen(routes: Routes, host: str, port: int) -> Probes:
    probes = Probes(routes)
    try:
        probes.server = await asyncio.start_server(
            probes.serve, host, port, limit=MAX_REQUEST_BYTES
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        raise HubError(f"cannot serve metrics on {host}:{port}: {cause}") from error
    return probes
