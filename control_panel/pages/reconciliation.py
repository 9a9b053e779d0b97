"""Uploading a venue's file, and seeing which venues and days are reconciled."""

import threading
from datetime import date, timedelta
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from fastapi.responses import RedirectResponse
from starlette.datastructures import FormData, UploadFile

from control_panel.access.guard import Operator, read_form, require
from control_panel.failures import status_of
from control_panel.pages.frame import page
from control_panel.panel import Panel, ThePanel
from control_panel.parameters import Paging
from control_panel.queries.reading import MAX_ID, reading
from control_panel.queries.reconciliations import (
    latest_runs,
    list_differences,
    list_runs,
    read_run,
)
from control_panel.reconcile.run import MAX_BYTES, reconcile
from sor_hub.model.errors import HubError

router = APIRouter(prefix="/reports/reconciliation", dependencies=[Depends(require("viewer"))])

DAYS_SHOWN = 7
MAX_AT_ONCE = 2
_running = threading.BoundedSemaphore(MAX_AT_ONCE)


def _overview(request: Request, panel: Panel, query: Paging, code: int, **values: Any) -> Response:
    today = panel.config.get().today()
    days = [today - timedelta(back) for back in range(DAYS_SHOWN)]
    with reading(panel.engine) as connection:
        latest = {(r["venue"], r["day"]): r for r in latest_runs(connection, days[-1], today)}
        found = list_runs(connection, query.cursor, query.limit)
    shown = {"day": today, "days": days, "latest": latest, "found": found}
    return page(request, "reconciliations.html", code, most=MAX_BYTES, **shown, **values)


@router.get("")
def overview(request: Request, panel: ThePanel, query: Annotated[Paging, Query()]) -> Response:
    return _overview(request, panel, query, 200, given={})


@router.post("")
def upload(
    request: Request,
    panel: ThePanel,
    caller: Operator,
    form: Annotated[FormData, Depends(read_form)],
) -> Response:
    given = {name: value.strip()[:100] for name, value in form.items() if isinstance(value, str)}
    try:
        run = _reconcile(panel, form.get("file"), given, caller.name)
    except HubError as error:
        words = f"Nothing was compared. {error}"
        return _overview(request, panel, Paging(), status_of(error), given=given, error=words)
    return RedirectResponse(f"/reports/reconciliation/{run}", 303)


def _reconcile(panel: Panel, file: object, given: dict[str, str], author: str) -> int:
    if not isinstance(file, UploadFile) or not file.filename:
        raise HubError("Choose the venue's file.")
    try:
        day = date.fromisoformat(given["day"]) if given.get("day") else None
    except ValueError:
        raise HubError("Write the day as YYYY-MM-DD.") from None
    if not _running.acquire(blocking=False):
        raise HubError(f"{MAX_AT_ONCE} files are being compared: try again when one has finished.")
    try:
        return reconcile(
            panel.engine,
            panel.config,
            given.get("venue", ""),
            file.file,
            name=file.filename,
            author=author,
            day=day,
            sheet=given.get("sheet"),
        )
    finally:
        _running.release()


@router.get("/{id}")
def one_run(
    request: Request,
    panel: ThePanel,
    id: Annotated[int, Path(ge=0, le=MAX_ID)],
    query: Annotated[Paging, Query()],
) -> Response:
    with reading(panel.engine) as connection:
        run = read_run(connection, id)
        found = list_differences(connection, id, query.cursor, query.limit)
        (latest,) = (
            each["id"]
            for each in latest_runs(connection, run["day"], run["day"])
            if each["venue"] == run["venue"]
        )
    shown = {"run": run, "found": found, "day": run["day"], "latest": latest}
    return page(request, "reconciliation.html", **shown)
