"""The routes for FIX messages, and for what has happened to sessions."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Depends, Query, Response
from pydantic import Field

from control_panel.access.guard import require
from control_panel.panel import ThePanel
from control_panel.parameters import Paging, TimeSpan, in_zone
from control_panel.queries.messages.browsing import Browser
from control_panel.queries.messages.selection import Selection, read_terms, type_code
from control_panel.queries.messages.showing import fix_log, items
from control_panel.queries.reading import Page, reading
from control_panel.queries.session_history import read_events
from control_panel.rendering import json_response
from sor_hub.model.operations import CommandKind
from sor_hub.model.session_events import STRANGERS
from sor_hub.model.wire import MAX_SEQUENCE_NUMBER

router = APIRouter(prefix="/api", dependencies=[Depends(require("viewer"))])


class MessageFilter(TimeSpan):
    q: Annotated[str, Field(description="An identifier, any text, or `tag=value` terms.")] = ""
    session: Annotated[str | None, Field(description="Its name, or venue:NAME.")] = None
    direction: Literal["in", "out"] | None = None
    type: Annotated[str | None, Field(description="A MsgType (35), or its name.")] = None
    number: Annotated[
        int | None, Field(ge=0, le=MAX_SEQUENCE_NUMBER, description="MsgSeqNum (34).")
    ] = None
    cursor: Annotated[str | None, Field(description="The `next` of the page before.")] = None

    def selection(self, zone: ZoneInfo) -> Selection:
        text, terms = read_terms(self.q)
        if self.type:
            terms.append(("35", type_code(self.type)))
        if self.number is not None:
            terms.append(("34", str(self.number)))
        since, until = in_zone(self.since, zone), in_zone(self.until, zone)
        return Selection(self.session, self.direction, since, until, text, tuple(terms))


class MessageSearch(MessageFilter, Paging):
    pass


@router.get("/messages")
def messages(panel: ThePanel, query: Annotated[MessageSearch, Query()]) -> Response:
    """FIX messages, newest first. A page may be short, or empty, and still have a `next`."""
    in_force = panel.config.get()
    with reading(panel.engine) as connection:
        browser = Browser(connection, in_force.config, query.selection(in_force.zone))
        found = browser.page(query.cursor, query.limit)
        return json_response(Page(items(connection, found.messages), found.next))


@router.get("/messages.log")
def message_log(panel: ThePanel, query: Annotated[MessageFilter, Query()]) -> Response:
    """The same selection as a FIX log, oldest first."""
    in_force = panel.config.get()
    with reading(panel.engine) as connection:
        browser = Browser(connection, in_force.config, query.selection(in_force.zone))
        log, cursor = fix_log(browser, query.cursor)
    headers = {"Content-Disposition": 'attachment; filename="messages.log"'}
    headers |= {"X-Next-Cursor": cursor} if cursor else {}
    return Response(log, headers=headers, media_type="application/octet-stream")


@router.get("/sessions/{name:path}/events")
def session_events(panel: ThePanel, name: str) -> Response:
    """A session's last logons, logouts, failures and commands, newest first."""
    panel.check_target(CommandKind.SESSION, name, "")
    with reading(panel.engine) as connection:
        return json_response(read_events(connection, name))


@router.get("/strangers")
def strangers(panel: ThePanel) -> Response:
    """Refused connections that named no session, such as Logons from unknown CompIDs."""
    with reading(panel.engine) as connection:
        return json_response(read_events(connection, STRANGERS))
