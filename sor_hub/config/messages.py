"""The schema's refusals, in a user's words. None quotes a value that could be a secret."""

from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from sor_hub.config.faults import MAX_FAULTS, Finding, Place, nearest, quoted
from sor_hub.model.config import Config
from sor_hub.model.orders import Service
from sor_hub.model.values import PATTERN_RULES

_MESSAGES = {
    "missing": "is required",
    "int_type": "must be a whole number, with no quotes",
    "bool_type": "must be true or false, with no quotes",
    "string_type": "must be text, in quotes",
    "too_short": "must not be empty",
    "tuple_type": "must be a list, in [brackets]",
    "dict_type": "must be a table",
    "model_type": "must be a table",
    "greater_than": "must be above {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be below {lt}",
    "less_than_equal": "must be at most {le}",
    "too_long": "must have at most {max_length} entries",
    "literal_error": "must be {expected}",
    "enum": "must be {expected}",
    "value_error": "{error}",
}


def schema_findings(error: ValidationError, root: type[BaseModel] = Config) -> Iterator[Finding]:
    for details in error.errors(include_url=False)[:MAX_FAULTS]:
        place = details["loc"]
        if details["type"] == "extra_forbidden":
            yield place, _unknown("key", str(place[-1]), _keys_at(root, place[:-1]))
        elif place[-1:] != ("[key]",) or len(place) < 3:
            yield place, _message(details)
        elif details["type"] == "enum":
            yield place[:-1], _unknown("service", str(place[-2]), list(Service))
        else:
            yield place[:-1], f"the name {_message(details)}"


def _message(details: ErrorDetails) -> str:
    context = details.get("ctx", {})
    if details["type"] == "string_pattern_mismatch":
        return PATTERN_RULES.get(context["pattern"], details["msg"])
    template = _MESSAGES.get(details["type"])
    return template.format(**context) if template else details["msg"]


def _unknown(what: str, word: str, known: list[str]) -> str:
    match = nearest(word, known)
    hint = f"did you mean {quoted(match)}?" if match else f"the {what}s here are {', '.join(known)}"
    return f"unknown {what}; {hint}"


def _keys_at(kind: Any, place: Place) -> list[str]:
    for part in place:
        if get_origin(kind) is dict:
            kind = get_args(kind)[1]
        elif get_origin(kind) is tuple:
            kind = get_args(kind)[0]
        elif section := _section(kind):
            kind = section.model_fields[str(part)].annotation
    section = _section(kind)
    return list(section.model_fields) if section else []


def _section(kind: Any) -> type[BaseModel] | None:
    """The section that an annotation names, be it optional or not."""
    kinds = (each for each in (kind, *get_args(kind)) if isinstance(each, type))
    return next((each for each in kinds if issubclass(each, BaseModel)), None)
