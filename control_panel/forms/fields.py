"""A form's fields, from any pydantic model. Each has its key's own description as its help."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from control_panel.forms import texts
from control_panel.forms.texts import Schema
from sor_hub.config.amending import Edits
from sor_hub.config.checks import secrets_in, table
from sor_hub.config.plain import MAX_DEPTH

TEXT: Schema = {"type": "string"}


@dataclass
class Field:
    key: str  # its name in the form
    place: tuple[str, ...]  # where the configuration has it
    schema: Schema
    value: Any = None  # None if the configuration leaves it out
    label: str = ""
    unset: str = ""  # what applies while the field is empty
    required: bool = False
    choices: dict[str, str] = field(default_factory=dict)
    suggestions: list[str] = field(default_factory=list)
    edit: Callable[[Any], Edits] | None = None  # for a field that is not simply one key
    text: str = ""
    errors: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.label = self.label or self.place[-1]
        self.text = self.stored
        options = (True, False) if self.schema.get("type") == "boolean" else ()
        shown = map(texts.show, self.schema.get("enum", options))
        self.choices = self.choices or {each: each for each in shown}

    @property
    def stored(self) -> str:
        return texts.show(self.value)

    @property
    def locked(self) -> str:
        """Why the form cannot change it, if it cannot."""
        if self.schema.get("writeOnly") or (self.schema.get("secret") and self.value is None):
            return "A secret is never stored: name its environment variable instead"
        return "" if texts.can_show(self.value, self.schema) else "Only the editor can change this"

    @property
    def has_lines(self) -> bool:
        return texts.has_lines(self.schema)

    @property
    def help(self) -> list[str]:
        sentences = (self.schema.get("description"), self.locked or texts.how_to_write(self.schema))
        return [each.rstrip(".") for each in sentences if each]

    def edits(self) -> Edits:
        """What its text asks for. Raises ValueError."""
        value = texts.read(self.text, self.schema) if self.text else None
        return self.edit(value) if self.edit else {self.place: value}


@dataclass
class Group:
    title: str
    fields: list[Field]
    about: str = ""
    folded: bool = False


class _Lenient(GenerateJsonSchema):
    """A plugin's option may be of a type that JSON has no words for."""

    ignored_warning_kinds = {"skipped-choice", "non-serializable-default"}  # noqa: RUF012

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> Schema:
        return {}


@lru_cache(maxsize=64)
def schema_of(model: type[BaseModel]) -> Schema:
    whole = model.model_json_schema(schema_generator=_Lenient)
    return _resolved(whole, whole.pop("$defs", {}), MAX_DEPTH // 2)


def _resolved(schema: Any, known: dict[str, Schema], depth: int) -> Schema:
    """With each reference followed, and each choice of types reduced to the one to type in."""
    if not isinstance(schema, dict) or not depth:
        return {}
    own = {key: value for key, value in schema.items() if key not in ("$ref", "anyOf")}
    if "$ref" in schema:
        return _resolved(known[schema["$ref"].rpartition("/")[2]], known, depth - 1) | own
    if "anyOf" in schema:
        kinds = [_resolved(it, known, depth) for it in schema["anyOf"] if it.get("type") != "null"]
        if len(kinds) > 1 and all("enum" in each for each in kinds):
            return {"enum": [value for each in kinds for value in each["enum"]]} | own
        if len(kinds) > 1:
            kinds = [each for each in kinds if each.get("type") == "string" and "enum" not in each]
        return (kinds[0] if kinds else {}) | own
    if "const" in own:
        own["enum"] = [own["const"]]
    for key in own.keys() & {"items", "additionalProperties"}:
        own[key] = _resolved(own[key], known, depth)
    for key in own.keys() & {"properties", "patternProperties"}:
        own[key] = {name: _resolved(each, known, depth) for name, each in own[key].items()}
    return own


def fields_of(
    schema: Schema, place: tuple[str, ...], value: Any, given: Any = None, prefix: str = ""
) -> Iterator[Field]:
    """A field for each key, those of nested tables included. `given` overrides the defaults."""
    for key, each in schema.get("properties", {}).items():
        own, inherited = table(value).get(key), table(given).get(key)
        if each.get("properties"):
            yield from fields_of(each, (*place, key), own, inherited, f"{prefix}{key}.")
            continue
        default = each.get("default") if inherited is None else inherited
        is_secret = any(secrets_in((), {key: ""}))
        yield Field(
            prefix + key,
            (*place, key),
            each | {"secret": is_secret},
            own,
            label=(prefix + key).removeprefix("options."),
            unset="" if default in ([], {}) else texts.show(default),
            required=key in schema.get("required", ()) and inherited is None,
        )
