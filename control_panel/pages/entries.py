"""Venues, sessions, tiers, members and instruments: their lists, their forms, and removal."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from starlette.datastructures import FormData

from control_panel.access.accounts import Caller
from control_panel.access.guard import Admin, Viewer, read_form
from control_panel.access.hashing import digest
from control_panel.errors import NotFound
from control_panel.failures import status_of
from control_panel.forms import filling, lists
from control_panel.forms.fields import TEXT, Field, Group
from control_panel.forms.sections import SECTIONS, Section, Subject, entry_address, key_schema
from control_panel.pages.frame import done, page
from control_panel.panel import Panel, ThePanel
from control_panel.queries.current_config import InForce
from sor_hub.config import advice
from sor_hub.config.amending import Amendment, Edits, stored_document
from sor_hub.config.faults import ConfigError, Fault, quoted
from sor_hub.config.imports.commands import export_refdata
from sor_hub.config.refdata import Kind
from sor_hub.config.snapshot import Snapshot
from sor_hub.config.storage import changing
from sor_hub.config.syntax import Document
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError

router = APIRouter(prefix="/configuration")

Sent = Annotated[FormData, Depends(read_form)]
_REFUSED = "Refused, and nothing was changed"


@dataclass
class _Outcome:
    """What came of checking or applying some edits."""

    code: int = 200
    error: str = ""
    faults: list[Fault] = field(default_factory=list)
    diff: str | None = None
    checked: str = ""  # the diff's digest
    warnings: list[str] = field(default_factory=list)
    version: int | None = None  # set once it is applied


def _section(path: str) -> Section:
    if path not in SECTIONS:
        raise NotFound("there is no such page")
    return SECTIONS[path]


def _latest(panel: Panel) -> tuple[InForce, Document]:
    in_force = panel.config.get()
    with panel.engine.connect() as connection:
        return in_force, Snapshot(stored_document(connection, in_force.version)).whole()


def _page(request: Request, template: str, path: str, outcome: _Outcome, **values: Any) -> Response:
    part = SECTIONS[path]
    values |= {"path": path, "part": part, "tab": part.tab, "entry_address": entry_address}
    about = key_schema(part.key)["description"]
    return page(request, template, outcome.code, about=about, **vars(outcome), **values)


def _attempt(
    panel: Panel, in_force: InForce, edits: Edits, form: FormData, author: Caller | None
) -> _Outcome:
    """Check the edits. With an author, apply them if their diff is the one that was shown."""
    try:
        with changing(panel.engine, in_force.version or 0) as change:
            amendment = Amendment(change, edits, panel.settings.plugin_path)
            outcome = _Outcome(diff=amendment.diff.text, checked=digest(amendment.diff.text))
            if author and outcome.diff and form.get("step") == "apply":
                if form.get("checked") == outcome.checked:
                    return _Outcome(version=amendment.save(author.name, _text(form, "comment")))
                outcome.code = 409
                outcome.error = "Not applied: the change is no longer the one that you checked"
    except ConfigError as error:
        return _Outcome(422, _REFUSED, error.faults)
    except HubError as error:
        return _Outcome(status_of(error), str(error))
    before, new = in_force.config, amendment.new
    if new.refdata[Kind.INSTRUMENTS].values:
        after = advice.with_symbols(new)
    else:
        after = Config.model_validate(new.document)
        after = after.model_copy(update={"instruments": before.instruments})
    closed = [service for service in before.tiers if service not in after.tiers]
    outcome.warnings = [f"the {it} service would have no venue, and so be closed." for it in closed]
    # The version's page has every warning. Here, only those that this change brings matter.
    known = advice.warnings(before)
    outcome.warnings += [each for each in advice.warnings(after) if each not in known]
    return outcome


def _applied(request: Request, version: int) -> Response:
    return done(request, f"/configuration/versions/{version}", f"Applied as version {version}")


def _text(form: FormData, name: str) -> str:
    value = form.get(name, "")
    return value if isinstance(value, str) else ""


@router.get("/{kind}.csv")
def export(panel: ThePanel, _: Viewer, kind: Kind) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{kind}.csv"'}
    return Response(export_refdata(panel.engine, kind), headers=headers, media_type="text/csv")


@router.get("/{path}")
def listing(
    request: Request, panel: ThePanel, caller: Viewer, path: str, q: str = "", cursor: str = ""
) -> Response:
    if path == "tiers":
        return entry(request, panel, caller, path, "")
    key, config = _section(path).key, panel.config.get().config
    found, total = lists.find(config, key, q, cursor), len(getattr(config, key))
    return _page(request, "config_list.html", path, _Outcome(), found=found, total=total, q=q)


@router.get("/{path}/{last:path}")
def entry(
    request: Request, panel: ThePanel, _: Viewer, path: str, last: str, name: str | None = None
) -> Response:
    """An entry's form. `new?name=` is that of any name, whether or not it has an entry yet."""
    section, (in_force, document) = _section(path), _latest(panel)
    name = name if last == "new" and name is not None else last
    adding = path != "tiers" and name not in getattr(in_force.config, section.key)
    if adding and last != "new":
        raise NotFound(f"there is no {section.noun} called {quoted(name)}")
    if adding and "name" not in request.query_params:
        name = ""
    typed = {"profile": "standard"} if adding and path == "venues" else {}
    plugin_path = panel.settings.plugin_path
    subject = Subject(in_force.config, document, section.key, name, typed, plugin_path)
    groups = _groups(section, subject, adding)
    for each in filling.every_field(groups):
        each.text = typed.get(each.key, each.text)
    return _form(request, path, subject, groups, adding, _Outcome(), "")


def _groups(section: Section, subject: Subject, adding: bool) -> list[Group]:
    groups = section.groups(subject)
    if adding:
        schema = TEXT | {"description": key_schema(section.key)["description"]}
        name = Field("name", subject.place, schema, label="name", required=True)
        name.text = subject.name
        if groups[0].title:
            groups.insert(0, Group("", []))
        groups[0].fields.insert(0, name)
    return groups


def _form(
    request: Request,
    path: str,
    subject: Subject,
    groups: list[Group],
    adding: bool,
    outcome: _Outcome,
    comment: str,
) -> Response:
    values = {"name": subject.name, "adding": adding, "groups": groups, "comment": comment}
    return _page(request, "config_form.html", path, outcome, drawn=filling.drawn(groups), **values)


@router.post("/{path}")
def submit(request: Request, panel: ThePanel, caller: Admin, path: str, form: Sent) -> Response:
    section, filled, adding = _section(path), filling.Filling(form), "name" not in form
    in_force, document = _latest(panel)
    name = filled.typed.pop("name", "") if adding else _text(form, "name")
    exists = path == "tiers" or name in getattr(in_force.config, section.key)
    plugin_path = panel.settings.plugin_path
    subject = Subject(in_force.config, document, section.key, name, filled.typed, plugin_path)
    # A name that is taken must not bring its owner's values into the form.
    groups = _groups(section, replace(subject, name="") if adding and exists else subject, adding)
    edits, lost = filled.fill(groups)
    fields = filling.every_field(groups)
    if adding and (exists or not name):
        fields[0].text = name
        fields[0].errors.append("is already taken" if name else "is required")
        outcome = _Outcome()
    elif not adding and not exists:
        outcome = _Outcome(409, f"somebody has removed this {section.noun} since you opened it")
    elif form.get("step") == "redraw":
        outcome = _Outcome()
    else:
        is_clean = not lost and not any(each.errors for each in fields)
        edits = ({subject.place: {}} if adding else {}) | edits
        outcome = _attempt(panel, in_force, edits, form, caller if is_clean else None)
    if outcome.version:
        return _applied(request, outcome.version)
    outcome.faults = lost + filling.set_beside_fields(outcome.faults, fields)
    if outcome.code != 409 and (lost or any(each.errors for each in fields)):
        outcome = _Outcome(422, _REFUSED, outcome.faults)
    return _form(request, path, subject, groups, adding, outcome, _text(form, "comment"))


@router.post("/{path}/remove")
def remove(request: Request, panel: ThePanel, caller: Admin, path: str, form: Sent) -> Response:
    section, (in_force, document) = _section(path), _latest(panel)
    names = [name for name in form.getlist("name") if isinstance(name, str)]
    try:
        if not names:
            raise HubError(f"tick each {section.noun} that you want to remove")
        for name in names:
            if name not in getattr(in_force.config, section.key):
                raise NotFound(f"there is no {section.noun} called {quoted(name)}")
        edits = section.removal(in_force.config, document, names)
        edits |= {(section.key, name): None for name in names}
        outcome = _attempt(panel, in_force, edits, form, caller)
        outcome.warnings += section.leftovers(in_force.config, names)
    except HubError as error:
        outcome = _Outcome(status_of(error), str(error))
    if outcome.version:
        return _applied(request, outcome.version)
    comment = _text(form, "comment")
    return _page(request, "config_remove.html", path, outcome, names=names, comment=comment)
