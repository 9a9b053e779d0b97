"""The web application: the API, the pages and the configuration service behind one gate."""

from importlib.metadata import version
from typing import Any

from fastapi import Depends, FastAPI, Response
from sqlalchemy import Engine, select

from config_service.routes import build_router
from control_panel.access.credentials import Credentials
from control_panel.access.guard import Viewer, require
from control_panel.access.throttle import Throttle
from control_panel.api import charts as chart_api
from control_panel.api import commands as command_api
from control_panel.api import messages as message_api
from control_panel.api import reads, reports
from control_panel.api.strict import refuse_stray_parameters
from control_panel.failures import answer_errors_in_words
from control_panel.gate import Gate
from control_panel.pages import (
    accounts,
    alerts,
    assets,
    browse,
    charts,
    commands,
    configuration,
    entries,
    live,
    messages,
    reconciliation,
    sessions,
    sign_in,
)
from control_panel.pages.frame import tables_behind
from control_panel.panel import Panel
from control_panel.queries.current_config import CurrentConfig
from control_panel.rendering import json_response
from control_panel.sub_path import SubPath
from sor_hub.model.errors import HubError
from sor_hub.settings import Settings
from sor_hub.store.log.follow import TablesBehind

# A request that a proxy has stripped of one of these prefixes would be stripped again.
_OWN_FOLDERS = (
    "api", "static", "events", "healthz", "sign-in", "sign-out", "orders", "sessions", "messages",
    "breaks", "slices", "allocations", "alerts", "reports", "configuration", "commands", "audit",
    "account", "password",
)  # fmt: skip


def create_app(engine: Engine, settings: Settings) -> FastAPI:
    admin_token = settings.admin_token.get_secret_value() if settings.admin_token else None
    credentials = Credentials(engine, admin_token)
    panel = Panel(engine, settings, CurrentConfig(engine), credentials, Throttle())
    # FastAPI's own documentation pages load their scripts from a CDN.
    app = FastAPI(title="sor-hub", version=version("sor-hub"), openapi_url=None)
    app.state.panel = panel
    app.state.updates = live.Updates()
    app.add_middleware(Gate, panel=panel)
    answer_errors_in_words(app)
    app.add_exception_handler(TablesBehind, tables_behind)
    config_router = build_router(engine, settings, require)
    for router in (
        reads.router,
        message_api.router,
        command_api.router,
        reports.router,
        chart_api.router,
        config_router,
    ):
        app.include_router(router, dependencies=[Depends(refuse_stray_parameters)])
    for pages in (
        sign_in,
        live,
        messages,
        sessions,
        browse,
        alerts,
        charts,
        commands,
        configuration,
        assets,
    ):
        app.include_router(pages.router, include_in_schema=False)
    # The entries come last, since they take every other address under /configuration.
    for pages in (accounts, entries):
        app.include_router(pages.router, include_in_schema=False)
    app.include_router(reconciliation.router, include_in_schema=False)

    @app.get("/healthz", openapi_extra={"security": []})
    def health() -> Response:
        """200 while this process can reach the database, and otherwise 503."""
        with engine.connect() as connection:
            connection.execute(select(1))
        return json_response({"status": "ok"})

    @app.get("/api/openapi.json", include_in_schema=False)
    def description(_: Viewer) -> Response:
        return json_response(_with_security(app.openapi()))

    if prefix := settings.http_prefix:
        if prefix.split("/")[1] in _OWN_FOLDERS:
            raise HubError(f"SOR_HTTP_PREFIX cannot be {prefix}: the panel has such an address")
        app.servers = [{"url": prefix}]
        app.add_middleware(SubPath, prefix=prefix)
    return app


def _with_security(schema: dict[str, Any]) -> dict[str, Any]:
    schemes = {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}}
    components = schema.get("components", {}) | schemes
    # An error's `detail` is one sentence, not the list that FastAPI describes.
    error = {"type": "object", "properties": {"detail": {"type": "string"}}}
    components["schemas"] = components["schemas"] | {"HTTPValidationError": error}
    return schema | {"components": components, "security": [{"token": []}]}
