"""Templates, and the filters that put values into words."""

import base64
import hashlib
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any

import jinja2
from jinja2.runtime import Context
from markupsafe import Markup
from starlette.responses import HTMLResponse, Response

from control_panel import charts, wording
from control_panel.formats import json_bytes
from control_panel.queries.fix_names import field_name
from control_panel.queries.status import COUNT_UP_TO
from control_panel.wording import NOTHING, ms, number, percent

STATIC = Path(__file__).parent / "static"

# Pages that need no sign-in, or no database, carry their style with them.
_STYLE = (STATIC / "base.css").read_text(encoding="utf-8")
STYLE_HASH = "sha256-" + base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
_ASSETS = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(STATIC.iterdir())))


@jinja2.pass_context
def when(context: Context, moment: datetime | None, fine: bool = False) -> str:
    """In the hub's time zone, with the date unless it is today's."""
    if moment is None:
        return NOTHING
    zone: tzinfo = context["zone"]
    local = moment.astimezone(zone)
    clock = local.time().isoformat("milliseconds" if fine else "seconds")
    return clock if local.date() == datetime.now(zone).date() else f"{local.date()} {clock}"


templates = jinja2.Environment(
    loader=jinja2.PackageLoader("control_panel"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
)
templates.filters.update(
    field_name=field_name,
    number=number,
    price=wording.price,
    ms=ms,
    percent=percent,
    when=when,
    words=wording.words,
    tone=wording.tone,
    sentence=wording.sentence,
)
templates.tests.update(like=lambda one, other: one.lower() == other.lower())
templates.globals.update(
    base_style=Markup(_STYLE),
    assets=_ASSETS.hexdigest()[:12],
    count_up_to=COUNT_UP_TO,
    nothing=NOTHING,
    why_in_words=wording.why_in_words,
    latency_chart=charts.latency_chart,
    shares=charts.shares,
)


def render(template: str, **values: Any) -> str:
    # A lone surrogate, from a bad upload or an error that quotes one, cannot be sent as UTF-8.
    return templates.get_template(template).render(values).encode(errors="replace").decode()


def bare_page(template: str, status: int = 200, **values: Any) -> HTMLResponse:
    return HTMLResponse(render(template, **values), status)


def json_response(value: Any, status: int = 200) -> Response:
    return Response(json_bytes(value), status, media_type="application/json")
