"""The style sheets and the scripts."""

from fastapi import APIRouter, Response
from fastapi.responses import FileResponse

from control_panel.access.guard import Viewer
from control_panel.errors import NotFound
from control_panel.rendering import STATIC

router = APIRouter()

_KINDS = {".css": "text/css", ".js": "text/javascript"}
_TYPES = {path.name: _KINDS[path.suffix] for path in STATIC.iterdir() if path.suffix in _KINDS}


@router.get("/static/{name}")
def asset(_: Viewer, name: str) -> Response:
    if name not in _TYPES:
        raise NotFound("there is no such file")
    # Pages ask for these with a hash of their contents in the address.
    headers = {"Cache-Control": "private, max-age=86400"}
    return FileResponse(STATIC / name, media_type=_TYPES[name], headers=headers)
