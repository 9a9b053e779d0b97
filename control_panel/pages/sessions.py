"""A page for each session: how it stands, why, and what would mend it."""

from fastapi import APIRouter, Depends, Request, Response

from control_panel.access.guard import require
from control_panel.cures import cure_for
from control_panel.pages.frame import page
from control_panel.panel import ThePanel
from control_panel.queries.reading import reading
from control_panel.queries.session_history import read_events
from control_panel.queries.status import read_sessions, read_vitals
from sor_hub.model.operations import CommandKind

router = APIRouter(dependencies=[Depends(require("viewer"))])


@router.get("/sessions/{name:path}")
def session(request: Request, panel: ThePanel, name: str) -> Response:
    panel.check_target(CommandKind.SESSION, name, "")
    config = panel.config.get().config
    with reading(panel.engine) as connection:
        vitals = read_vitals(connection)
        served = [each for each in read_sessions(connection, config, vitals) if each.name == name]
        events = read_events(connection, name)
    cures = [(each, cure_for(each, config, events)) for each in served]
    return page(request, "session.html", name=name, cures=cures, events=events, vitals=vitals)
