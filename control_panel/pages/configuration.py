"""The configuration: edit, check, apply, history, roll back, and imports of reference data."""

import base64
import binascii
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from starlette.datastructures import FormData, UploadFile

from control_panel.access.guard import Admin, Viewer, read_form
from control_panel.failures import status_of
from control_panel.pages.frame import done, page
from control_panel.panel import Panel, ThePanel
from control_panel.queries.reading import PAGE_ROWS, whole_number
from sor_hub.config import editing, versions
from sor_hub.config.faults import ConfigError
from sor_hub.config.imports import commands as importing
from sor_hub.config.reader import Draft
from sor_hub.config.storage import Change, read_row, read_snapshot
from sor_hub.config.text import MAX_FILE_BYTES
from sor_hub.model.errors import HubError

router = APIRouter(prefix="/configuration")

# It comes after the role in each signature, so that only an admin's upload is ever read.
Sent = Annotated[FormData, Depends(read_form)]


def _text(form: FormData, name: str) -> str:
    value = form.get(name, "")
    return value if isinstance(value, str) else ""


def _seen_version(form: FormData) -> int:
    """The version that the form was drawn from. The form is refused if there is a later one."""
    if (version := whole_number(_text(form, "version"))) is None:
        raise HubError("the form does not say which version it started from: load the page again")
    return version


def _refused(request: Request, template: str, error: HubError, **values: Any) -> Response:
    faults = error.faults if isinstance(error, ConfigError) else []
    words = "Refused, and nothing was changed" if faults else str(error)
    return page(request, template, status_of(error), error=words, faults=faults, **values)


def _applied(request: Request, before: int, after: int) -> Response:
    if after == before:
        return done(request, "/configuration", f"Nothing differs from version {before}")
    return done(request, f"/configuration/versions/{after}", f"Applied as version {after}")


@router.get("")
def editor(request: Request, panel: ThePanel, _: Viewer) -> Response:
    version, text = editing.current_text(panel.engine)
    return page(request, "config_edit.html", version=version, text=text, comment="")


@router.post("")
def edit(request: Request, panel: ThePanel, caller: Admin, form: Sent) -> Response:
    version, text, comment = _seen_version(form), _text(form, "text"), _text(form, "comment")
    values = {"version": version, "text": text, "comment": comment}
    plugin_path = panel.settings.plugin_path
    try:
        if _text(form, "step") != "apply":
            diff = editing.preview_text(panel.engine, text, plugin_path=plugin_path)
            remarks = editing.draft_remarks(
                panel.engine, Draft.from_text(text), plugin_path=plugin_path
            )
            return page(request, "config_edit.html", diff=diff, remarks=remarks, **values)
        latest = editing.apply_text(
            panel.engine,
            text,
            author=caller.name,
            comment=comment,
            expected_version=version,
            plugin_path=plugin_path,
        )
    except HubError as error:
        return _refused(request, "config_edit.html", error, **values)
    return _applied(request, version, latest)


@router.get("/versions")
def history(request: Request, panel: ThePanel, _: Viewer, cursor: int | None = None) -> Response:
    found = versions.history(panel.engine, PAGE_ROWS + 1, cursor)
    older = found[PAGE_ROWS - 1].version if len(found) > PAGE_ROWS else None
    return page(request, "config_history.html", found={"items": found[:PAGE_ROWS], "next": older})


@router.get("/versions/{number}")
def one_version(request: Request, panel: ThePanel, _: Viewer, number: int) -> Response:
    with panel.engine.connect() as connection:
        row = read_row(connection, number, "at", "author", "comment", "diff")
        change = Change(connection)
        is_latest = number == change.version
        undo = "" if is_latest else change.preview(read_snapshot(connection, number)[1]).text
    shown = {"row": row, "undo": undo, "warnings": editing.version_warnings(panel.engine, number)}
    return page(request, "config_version.html", version=change.version, **shown)


@router.post("/versions/{number}/rollback")
def roll_back(
    request: Request, panel: ThePanel, caller: Admin, number: int, form: Sent
) -> Response:
    seen, comment = _seen_version(form), _text(form, "comment")
    latest = versions.rollback(
        panel.engine, number, author=caller.name, comment=comment, expected_version=seen
    )
    return _applied(request, seen, latest)


@router.get("/import")
def upload_form(request: Request, _: Admin) -> Response:
    return page(request, "config_import.html", kind="instruments", replace=False, sheet="")


@router.post("/import")
def upload(request: Request, panel: ThePanel, caller: Admin, form: Sent) -> Response:
    """Preview or apply an import.

    The preview's form carries the file back, so the server keeps nothing between the two requests.
    """
    chosen: dict[str, Any] = {
        "kind": _text(form, "kind"),
        "replace": "replace" in form,
        "sheet": _text(form, "sheet").strip(),
    }
    notes: list[str] = []
    try:
        if isinstance(file := form.get("file"), UploadFile):
            return _preview(request, panel, file, chosen)
        seen = _seen_version(form)
        latest = importing.import_refdata(
            panel.engine,
            data=_carried(form),
            author=caller.name,
            comment=_text(form, "comment"),
            expected_version=seen,
            tell=notes.append,
            **chosen,
        )
    except HubError as error:
        return _refused(request, "config_import.html", error, **chosen)
    # The notes get a page, since they would not fit in the notice that a redirect carries.
    if notes and latest != seen:
        return page(request, "config_import.html", applied=latest, notes=notes, **chosen)
    return _applied(request, seen, latest)


def _preview(request: Request, panel: Panel, file: UploadFile, chosen: dict[str, Any]) -> Response:
    data, version = file.file.read(MAX_FILE_BYTES + 1), panel.config.get().version
    notes: list[str] = []
    return page(
        request,
        "config_import.html",
        diff=importing.preview_import(panel.engine, data=data, tell=notes.append, **chosen),
        notes=notes,
        filename=file.filename or "",
        content=base64.urlsafe_b64encode(data).decode(),
        version=version,
        **chosen,
    )


def _carried(form: FormData) -> bytes:
    try:
        return base64.urlsafe_b64decode(_text(form, "content").encode())
    except (binascii.Error, UnicodeError) as error:
        raise HubError("the file did not come back whole: choose it again") from error
