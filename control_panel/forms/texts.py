"""A value as the text of a field, and back, by its JSON schema.

The items of a list are parted by commas. A table, or a list of lists, has a line for each entry.
"""

import csv
import re
from decimal import Decimal
from typing import Any

from sor_hub.config.faults import quoted

Schema = dict[str, Any]

_FLAGS = {"yes": True, "no": False, "true": True, "false": False}
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")
_NUMBER = re.compile(r"[+-]?([0-9]{1,18}\.?[0-9]{0,18}|\.[0-9]{1,18})")
# An empty field leaves its key out, so an empty list or table needs a spelling of its own.
_EMPTY = {"array": "[]", "object": "{}"}


def inner(schema: Schema, key: str = "") -> Schema:
    """The schema of a list's items, or of a table's value."""
    found = (
        schema.get("items"),
        schema.get("properties", {}).get(key),
        schema.get("additionalProperties"),
        *schema.get("patternProperties", {}).values(),
    )
    return next((each for each in found if isinstance(each, dict)), {})


def has_lines(schema: Schema) -> bool:
    return schema.get("type") == "object" or inner(schema).get("type") in _EMPTY


def how_to_write(schema: Schema) -> str:
    item = inner(schema)
    if keys := item.get("properties"):
        return f"A line for each, as `name = key=value, key=value`. Keys: {', '.join(keys)}"
    if schema.get("type") == "object":
        return f"A line for each, as `name = value{', value' if 'items' in item else ''}`"
    if has_lines(schema):
        return "A line for each, with commas between its items"
    choices = f", from {', '.join(map(show, item['enum']))}" if "enum" in item else ""
    return f"Separate with commas{choices}" if schema.get("type") == "array" else ""


def show(value: Any, *, lines: bool = True) -> str:
    if isinstance(value, dict):
        if not lines:
            return show([f"{key}={show(item)}" for key, item in value.items()]) if value else "{}"
        shown = (f"{key} = {show(item, lines=False)}" for key, item in value.items())
        return "\n".join(shown) or "{}"
    if isinstance(value, list | tuple):
        if any(isinstance(item, list | tuple | dict) for item in value):
            return "\n".join(show(item, lines=False) for item in value)
        return ", ".join(_item(show(item)) for item in value) or "[]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else format(value, "f" if isinstance(value, Decimal) else "")


def read(text: str, schema: Schema, *, lines: bool = True) -> Any:
    """Raises ValueError. Whether the value is allowed is for the configuration's checks to say."""
    text, kind = text.strip(), schema.get("type", "")
    if kind not in _EMPTY:
        return _scalar(text, schema)
    # The descriptions and the manual spell lists and tables as TOML does, so people will too.
    if text[:1] + text[-1:] == _EMPTY[kind] and not (kind == "array" and has_lines(schema)):
        text, lines = text[1:-1], False
    elif text == _EMPTY[kind]:
        return []
    parts = text.split("\n") if lines and has_lines(schema) else _items(text)
    parts = [part.strip() for part in parts if part.strip()]
    if kind == "array":
        return [read(part, inner(schema), lines=False) for part in parts]
    table = {}
    for part in parts:
        key, _, value = (each.strip() for each in part.partition(" = " if " = " in part else "="))
        if not key or not value:
            raise ValueError(f"{quoted(part)} must be written as name = value")
        if key in table:
            raise ValueError(f"{quoted(key)} stands twice")
        if inner(schema, key).get("type") not in _EMPTY and re.fullmatch(r'"[^"]*"', value):
            value = value[1:-1]
        table[key] = read(value, inner(schema, key), lines=False)
    return table


def can_show(value: Any, schema: Schema) -> bool:
    """Whether the text would read back as the same value."""
    if "type" not in schema and "enum" not in schema:
        return False
    text = show(value)
    try:
        fits = has_lines(schema) or "\n" not in text
        return value is None or (fits and _loosely(read(text, schema)) == _loosely(value))
    except ValueError:
        return False


def _loosely(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _loosely(item) for key, item in value.items()}
    return list(map(_loosely, value)) if isinstance(value, list | tuple) else show(value)


def _item(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


def _items(text: str) -> list[str]:
    try:
        rows = csv.reader(text.split("\n"), skipinitialspace=True, strict=True)
        return [item for row in rows for item in row]
    except csv.Error:
        raise ValueError("has a quotation mark out of place, or an item that is too long") from None


def _scalar(text: str, schema: Schema) -> Any:
    if "enum" in schema:
        return next((each for each in schema["enum"] if show(each) == text), text)
    match schema.get("type"):
        case "boolean":
            if text.lower() not in _FLAGS:
                raise ValueError(f"{quoted(text)} is not yes or no")
            return _FLAGS[text.lower()]
        case "integer" | "number" if _WHOLE.fullmatch(text):
            return int(text)
        case "number" if _NUMBER.fullmatch(text):
            return Decimal(text)
        case "integer":
            raise ValueError(f"{quoted(text)} is not a whole number")
        case "number":
            raise ValueError(f"{quoted(text)} is not a number, such as 2.5")
        case "string":
            return text
    raise ValueError("holds a kind of value that only the editor can write")
