"""Running the web application under uvicorn."""

import contextlib
import errno
import os
import signal
from collections.abc import Iterator

import uvicorn
from sqlalchemy import Engine

from control_panel.access.accounts import first_token
from control_panel.app import create_app
from control_panel.listener import check_tls, listen
from control_panel.panel import Panel
from control_panel.upkeep import upkeep
from sor_hub.settings import Settings

MAX_CONNECTIONS = 500
_STOP_WITHIN_S = 2


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, panel: Panel, parent: int | None) -> None:
        super().__init__(config)
        self._panel = panel
        self._parent = parent
        self._is_child = parent == os.getppid()

    async def on_tick(self, counter: int) -> bool:
        self._panel.stopping = await super().on_tick(counter) or self._parent_has_gone()
        return self._panel.stopping

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        # uvicorn would raise the signal again once it has stopped, and so skip the caller's
        # clean-up, which may have an embedded database to stop.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self.handle_exit)
        yield

    def _parent_has_gone(self) -> bool:
        if self._parent is None:
            return False
        if self._is_child:
            # This also sees a parent that has died and not yet been reaped.
            return os.getppid() != self._parent
        try:
            os.kill(self._parent, 0)
        except OSError as error:
            return error.errno == errno.ESRCH
        return False


def serve(engine: Engine, settings: Settings, parent: int | None = None) -> None:
    """Serve until SIGTERM or SIGINT, or until the process `parent` has gone."""
    check_tls(settings)
    app = create_app(engine, settings)
    config = uvicorn.Config(
        app,
        ssl_certfile=settings.http_tls_cert,
        ssl_keyfile=settings.http_tls_key,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_graceful_shutdown=_STOP_WITHIN_S,
    )
    server = _Server(config, app.state.panel, parent)
    with listen(settings) as listener, server.capture_signals(), upkeep(engine):
        token = None if settings.admin_token else first_token(engine)
        print(f"Control panel: {address_of(settings)}", flush=True)
        if token:
            print(f"Sign in with this admin token, which is shown only once: {token}", flush=True)
        server.run([listener])


def address_of(settings: Settings) -> str:
    host = f"[{settings.http_host}]" if ":" in settings.http_host else settings.http_host
    return f"{'https' if settings.http_tls_cert else 'http'}://{host}:{settings.http_port}{settings.http_prefix}"
