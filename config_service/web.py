"""HTTP's side of the configuration: formats, ETags, bounded bodies and refusals."""

import re
from collections.abc import Callable, Coroutine
from dataclasses import asdict
from typing import Any

from fastapi import HTTPException, Request, Response
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from sqlalchemy.exc import OperationalError
from starlette.requests import ClientDisconnect

from sor_hub.config.faults import ConfigError, NoSuchVersion, StaleVersion
from sor_hub.config.syntax import Format
from sor_hub.config.text import MAX_FILE_BYTES, TOO_LARGE
from sor_hub.model.errors import HubError

MEDIA_TYPES: dict[Format, str] = {"json": "application/json", "toml": "application/toml"}
_ETAG = re.compile(r'(?:W/)?"?([0-9]{1,10})"?')


class RefusingRoute(APIRoute):
    """Turns each refusal into its status, in whichever app the router is mounted."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_or_refuse(request: Request) -> Response:
            try:
                return await handle(request)
            except HubError as error:
                return _refusal(error)
            except OperationalError:
                return JSONResponse({"detail": "cannot reach the database"}, 503)

        return handle_or_refuse


def _refusal(error: HubError) -> Response:
    if isinstance(error, StaleVersion):
        return JSONResponse({"detail": str(error)}, 412, {"ETag": etag(error.latest)})
    if isinstance(error, NoSuchVersion):
        return JSONResponse({"detail": str(error)}, 404)
    faults = error.faults if isinstance(error, ConfigError) else []
    detail = str(error).partition("\n")[0].removesuffix(":")
    return JSONResponse({"detail": detail, "faults": [asdict(fault) for fault in faults]}, 422)


def etag(version: int) -> str:
    return f'"{version}"'


def expected_version(if_match: str | None) -> int | None:
    """The version that an If-Match header asks for. Of several ETags, only the newest can match."""
    if if_match is None or if_match.strip() == "*":
        return None
    tags = (_ETAG.fullmatch(tag.strip()) for tag in if_match.split(","))
    version = max((int(tag[1]) for tag in tags if tag), default=None)
    if version is None:
        raise HTTPException(412, "If-Match must be the ETag that GET /api/config gave")
    return version


def named_format(header: str | None) -> Format | None:
    """The first of the two formats that an Accept or Content-Type header names."""
    match = re.search("json|toml", (header or "").lower())
    return None if match is None else "json" if match[0] == "json" else "toml"


async def bounded_body(request: Request) -> bytes:
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        raise HTTPException(415, "send the file itself as the body, as `curl --data-binary` does")
    too_large = HTTPException(413, f"the body is refused: {TOO_LARGE}")
    length = request.headers.get("content-length", "")
    if length.isascii() and length.isdigit() and int(length[:20]) > MAX_FILE_BYTES:
        raise too_large
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_FILE_BYTES:
                raise too_large
    except ClientDisconnect:
        raise HTTPException(400, "the body was cut short") from None
    return bytes(body)


def body_schema(*media_types: str) -> dict[str, Any]:
    """OpenAPI for a body that the route reads itself."""
    content = {
        name: {"schema": {"type": "object" if name == MEDIA_TYPES["json"] else "string"}}
        for name in media_types
    }
    return {"requestBody": {"required": True, "content": content}}
