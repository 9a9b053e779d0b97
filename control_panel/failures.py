"""Errors as words: JSON for the API, a page for a browser."""

from http import HTTPStatus
from typing import Any

import psycopg
import structlog
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from control_panel.errors import DayArchived, NotFound
from control_panel.rendering import bare_page, json_response
from sor_hub.config.faults import NoSuchVersion, StaleVersion
from sor_hub.model.errors import HubError
from sor_hub.store.commands import CommandRefused, CommandTimedOut, NoHotInstance
from sor_hub.store.database import first_line
from sor_hub.store.log.follow import TablesBehind
from sor_hub.store.threads import DATABASE_DOWN

_STATUS = {
    NotFound: 404,
    NoSuchVersion: 404,
    StaleVersion: 409,
    CommandRefused: 409,
    DayArchived: 409,
    NoHotInstance: 503,
    TablesBehind: 503,
    CommandTimedOut: 504,
}

log = structlog.get_logger()


def status_of(error: HubError) -> int:
    return _STATUS.get(type(error), 422)


def failure(request: Request, status: int, words: str) -> Response:
    if request.scope["path"].startswith(("/api/", "/healthz")):
        return json_response({"detail": words}, status)
    title = "Check what you entered" if status == 422 else HTTPStatus(status).phrase
    return bare_page("failure.html", status, title=title, words=words, code=status)


def database_failure(request: Request, error: Exception) -> Response:
    log.warning("database error", cause=first_line(error))
    if isinstance(getattr(error, "orig", None), psycopg.errors.QueryCanceled):
        return failure(request, 503, "the database took too long to answer: try again")
    return failure(request, 503, "the database cannot be reached: try again in a moment")


def _in_words(fault: dict[str, Any]) -> str:
    if fault["type"] == "json_invalid":
        return f"the body is not valid JSON: {fault['ctx']['error']}"
    if fault["loc"] == ("body",):
        return "the body must be a JSON object, sent with Content-Type: application/json"
    place = ".".join(map(str, fault["loc"][1:] or fault["loc"]))
    return f"{place}: {fault['msg'].removeprefix('Value error, ')}"


def answer_errors_in_words(app: FastAPI) -> None:
    @app.exception_handler(HubError)
    async def refused(request: Request, error: HubError) -> Response:
        return failure(request, status_of(error), str(error))

    @app.exception_handler(HTTPException)
    async def http_error(request: Request, error: HTTPException) -> Response:
        response = failure(request, error.status_code, error.detail)
        response.headers.update(error.headers or {})
        return response

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        return failure(request, 422, "; ".join(map(_in_words, error.errors())))

    for kind in DATABASE_DOWN:
        app.add_exception_handler(kind, database_failure)
