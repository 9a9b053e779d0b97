"""The message browser."""

from typing import Annotated
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Query, Request, Response

from control_panel.access.guard import require
from control_panel.api.messages import MessageFilter, MessageSearch
from control_panel.failures import status_of
from control_panel.pages.frame import page
from control_panel.panel import ThePanel
from control_panel.queries.messages.browsing import Browser, Found
from control_panel.queries.messages.rows import known_peers
from control_panel.queries.messages.showing import items
from control_panel.queries.reading import reading
from sor_hub.fix.names import MESSAGE_NAMES
from sor_hub.model.errors import HubError

router = APIRouter(dependencies=[Depends(require("viewer"))])


class Browsing(MessageSearch):
    follow: bool = False


@router.get("/messages")
def messages(request: Request, panel: ThePanel, query: Annotated[Browsing, Query()]) -> Response:
    in_force, found, error, code = panel.config.get(), Found([]), "", 200
    with reading(panel.engine) as connection:
        try:
            browser = Browser(connection, in_force.config, query.selection(in_force.zone))
            found = browser.page(query.cursor, query.limit)
        except HubError as fault:
            error, code = str(fault), status_of(fault)
        shown = items(connection, found.messages)
        peers = sorted({peer for _, peer in known_peers(connection, in_force.config)})
    filters = MessageFilter.model_fields.keys() - {"cursor"}
    given = {name: text for name, text in request.query_params.items() if text and name in filters}
    return page(
        request,
        "messages.html",
        code,
        error=error,
        found=found,
        messages=shown,
        query=query,
        given=given,
        selected=urlencode(given),
        peers=peers,
        types=sorted(MESSAGE_NAMES.values()),
    )
