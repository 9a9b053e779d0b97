"""The configuration service's routes. Viewers read; only admins check, preview and change."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Path, Query, Response
from pydantic import BaseModel
from sqlalchemy import Engine

from config_service import web
from sor_hub.config import editing, versions
from sor_hub.config.imports import commands as importing
from sor_hub.config.reader import Draft
from sor_hub.config.refdata import Kind
from sor_hub.config.storage import MAX_COMMENT_CHARS, MAX_VERSION
from sor_hub.config.syntax import Format
from sor_hub.settings import Settings

Require = Callable[[str], Callable[..., Any]]
Body = Annotated[bytes, Depends(web.bounded_body)]
Comment = Annotated[str, Query(max_length=MAX_COMMENT_CHARS)]
HeaderText = Annotated[str | None, Header()]
Number = Annotated[int, Path(ge=1, le=MAX_VERSION)]
OptionalNumber = Annotated[int | None, Query(ge=1, le=MAX_VERSION)]

_CONFIG_BODY = web.body_schema(*web.MEDIA_TYPES.values())
_TABLE_BODY = web.body_schema(
    "text/csv", "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
)


class Applied(BaseModel):
    version: int


class Changes(BaseModel):
    diff: str


class Configured(Applied):
    warnings: list[str] = []
    notes: list[str] = []


class Checked(Changes):
    warnings: list[str] = []
    notes: list[str] = []


class Imported(Applied):
    notes: list[str] = []


class ImportChanges(Changes):
    notes: list[str] = []


class History(BaseModel):
    items: list[versions.Version]
    next: int | None


def build_router(engine: Engine, settings: Settings, require: Require) -> APIRouter:
    """`require(role)` gives a dependency that admits a caller, who has a `name`."""
    router = APIRouter(prefix="/api", tags=["configuration"], route_class=web.RefusingRoute)
    _add_reading(router, engine, Depends(require("viewer")))
    _add_editing(router, engine, Depends(require("admin")), settings.plugin_path)
    _add_importing(router, engine, Depends(require("admin")))
    return router


def _applied(version: int, response: Response) -> Applied:
    response.headers["ETag"] = web.etag(version)
    return Applied(version=version)


def _add_reading(router: APIRouter, engine: Engine, viewer: Any) -> None:
    @router.get("/config", dependencies=[viewer])
    def get_config(
        form: Annotated[Format | None, Query(alias="format")] = None,
        version: OptionalNumber = None,
        accept: HeaderText = None,
    ) -> Response:
        """A version, by default the latest, with all of its reference data."""
        form = form or web.named_format(accept) or "json"
        version, text = editing.whole_text(engine, version, form)
        headers = {"ETag": web.etag(version), "Vary": "Accept"}
        return Response(text, headers=headers, media_type=web.MEDIA_TYPES[form])

    @router.get("/config/versions", dependencies=[viewer])
    def list_versions(
        limit: Annotated[int, Query(ge=1, le=500)] = 50, before: OptionalNumber = None
    ) -> History:
        """Newest first. For the next page, pass `next` as `before`."""
        found = versions.history(engine, limit + 1, before)
        items = found[:limit]
        return History(items=items, next=items[-1].version if len(found) > limit else None)

    @router.get("/config/versions/{version}/diff", dependencies=[viewer])
    def get_diff(version: Number) -> Changes:
        """What the version changed from the one before it."""
        return Changes(diff=versions.version_diff(engine, version))


# In each route the caller comes before the body, so that a stranger's body is never read.
def _add_editing(router: APIRouter, engine: Engine, admin: Any, plugin_path: str | None) -> None:
    document: dict[str, Any] = {
        "openapi_extra": _CONFIG_BODY,
        "response_model_exclude_defaults": True,
    }

    @router.put("/config", **document)
    def put_config(
        caller: Annotated[Any, admin],
        body: Body,
        response: Response,
        comment: Comment = "",
        content_type: HeaderText = None,
        if_match: HeaderText = None,
    ) -> Configured:
        """Make the body the latest version. Imported reference data is kept."""
        draft = Draft.from_text(body, web.named_format(content_type))
        version = versions.apply_draft(
            engine,
            draft,
            author=caller.name,
            comment=comment,
            expected_version=web.expected_version(if_match),
            plugin_path=plugin_path,
        )
        remarks = editing.draft_remarks(engine, draft, plugin_path=plugin_path)
        return Configured(version=_applied(version, response).version, **remarks._asdict())

    @router.post("/config/check", dependencies=[admin], **document)
    def check_config(body: Body, content_type: HeaderText = None) -> Checked:
        """The body's faults, or else what applying it would change."""
        draft = Draft.from_text(body, web.named_format(content_type))
        return Checked(
            diff=editing.preview_draft(engine, draft, plugin_path=plugin_path),
            **editing.draft_remarks(engine, draft, plugin_path=plugin_path)._asdict(),
        )

    @router.post("/config/versions/{version}/rollback", response_model_exclude_defaults=True)
    def roll_back(
        caller: Annotated[Any, admin],
        version: Number,
        response: Response,
        comment: Comment = "",
        if_match: HeaderText = None,
    ) -> Configured:
        """Make a new version with all that this one held, its reference data included."""
        expected = web.expected_version(if_match)
        new = versions.rollback(
            engine, version, author=caller.name, comment=comment, expected_version=expected
        )
        warnings = editing.version_warnings(engine, new)
        return Configured(version=_applied(new, response).version, warnings=warnings)


def _add_importing(router: APIRouter, engine: Engine, admin: Any) -> None:
    post = partial(router.post, openapi_extra=_TABLE_BODY, response_model_exclude_defaults=True)

    @post("/refdata/{kind}/preview", dependencies=[admin])
    def preview_import(
        kind: Kind, body: Body, replace: bool = False, sheet: str | None = None
    ) -> ImportChanges:
        """The file's faults, or else what importing it would change."""
        notes: list[str] = []
        diff = importing.preview_import(
            engine, kind, body, replace=replace, sheet=sheet, tell=notes.append
        )
        return ImportChanges(diff=diff, notes=notes)

    @post("/refdata/{kind}")
    def import_refdata(
        caller: Annotated[Any, admin],
        kind: Kind,
        body: Body,
        response: Response,
        replace: bool = False,
        comment: Comment = "",
        if_match: HeaderText = None,
        sheet: str | None = None,
    ) -> Imported:
        """Add and update entries from CSV or a workbook; with `replace`, remove all others."""
        notes: list[str] = []
        version = importing.import_refdata(
            engine,
            kind,
            body,
            author=caller.name,
            comment=comment,
            replace=replace,
            expected_version=web.expected_version(if_match),
            sheet=sheet,
            tell=notes.append,
        )
        return Imported(version=_applied(version, response).version, notes=notes)
