"""The pages that keep themselves up to date, and the event stream that does it.

Nothing is polled unless a page is open and in view, and open pages share one reading a second.
"""

import asyncio
import json
import threading
import time
from collections.abc import AsyncIterator, Callable
from typing import Any, Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from control_panel.access.guard import Viewer, identify
from control_panel.pages.frame import page
from control_panel.panel import Panel, ThePanel
from control_panel.problems import find_problems
from control_panel.queries.flow import read_flow
from control_panel.queries.reading import reading
from control_panel.queries.session_history import read_events
from control_panel.queries.status import read_sessions, read_status, read_vitals
from control_panel.rendering import render
from sor_hub.model.session_events import STRANGERS
from sor_hub.store.log.follow import TablesBehind
from sor_hub.store.threads import DATABASE_DOWN

router = APIRouter()

UPDATE_EVERY_S = 1.0
_LOOK_FOR_STOP_EVERY_S = 0.25

View = Literal["frame", "overview", "sessions"]


def _read(panel: Panel, view: View) -> dict[str, Any]:
    in_force = panel.config.get()
    values: dict[str, Any] = {"zone": in_force.zone, "config": in_force.config}
    with reading(panel.engine) as connection:
        if view == "overview":
            status = read_status(connection, in_force)
            values |= {"status": status, "problems": find_problems(status)}
            return values | {"vitals": status.vitals, "flow": read_flow(connection)}
        values["vitals"] = read_vitals(connection)
        if view == "sessions":
            values["sessions"] = read_sessions(connection, in_force.config, values["vitals"])
            values["strangers"] = read_events(connection, STRANGERS)
    return values


class Updates:
    """The latest update for each view and role."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._latest: dict[tuple[str, str], tuple[float, str]] = {}

    def get(self, key: tuple[str, str], make: Callable[[], str]) -> str:
        with self._lock:
            made_at, update = self._latest.get(key, (0, ""))
            if not update or time.monotonic() - made_at >= UPDATE_EVERY_S:
                made_at, update = time.monotonic(), make()
                self._latest[key] = made_at, update
            return update


@router.get("/")
def overview(request: Request, panel: ThePanel, _: Viewer) -> Response:
    return page(request, "overview.html", **_read(panel, "overview"))


@router.get("/sessions")
def sessions(request: Request, panel: ThePanel, _: Viewer) -> Response:
    return page(request, "sessions.html", **_read(panel, "sessions"))


@router.get("/events")
def events(request: Request, panel: ThePanel, _: Viewer, view: View = "frame") -> Response:
    headers = {"X-Accel-Buffering": "no"}
    return StreamingResponse(
        _stream(request, panel, view), headers=headers, media_type="text/event-stream"
    )


async def _stream(request: Request, panel: Panel, view: View) -> AsyncIterator[str]:
    # Wait before the first update: the page has just been drawn, and a shared update could be
    # older.
    yield "retry: 1000\n\n"
    while True:
        for _ in range(round(UPDATE_EVERY_S / _LOOK_FOR_STOP_EVERY_S)):
            await asyncio.sleep(_LOOK_FOR_STOP_EVERY_S)
            if panel.stopping:
                return
        try:
            update = await run_in_threadpool(_update, request, panel, view)
        except DATABASE_DOWN:
            yield "event: trouble\ndata: the database cannot be reached\n\n"
            continue
        except TablesBehind as error:
            yield f"event: trouble\ndata: {error}\n\n"
            continue
        if update is None:
            yield "event: signed-out\ndata: .\n\n"
            return
        yield f"event: update\ndata: {update}\n\n"


def _update(request: Request, panel: Panel, view: View) -> str | None:
    """The page's live regions, or None once the caller's sign-in or token is no longer good."""
    if (caller := identify(request, panel.credentials)) is None:
        return None

    def make() -> str:
        values = _read(panel, view)
        names = dict.fromkeys(("frame", view))
        return json.dumps([render(f"live/{name}.html", user=caller, **values) for name in names])

    updates: Updates = request.app.state.updates
    return updates.get((view, caller.role), make)
