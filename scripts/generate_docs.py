"""Rewrites the manual's generated tables from the code. `make docs` runs it.

A page asks for a table with two lines, and all that is between them is replaced:

    <!-- generated: NAME -->
    <!-- end -->

NAME is a key of `TABLES`.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, get_args, get_origin

import typer
from pydantic import BaseModel, TypeAdapter
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python
from sqlalchemy import create_engine

from control_panel.app import create_app
from sor_generic_fix import GenericFixOptions
from sor_hub.cli.main import COMMANDS
from sor_hub.model.config import Config
from sor_hub.plugin import FixOptions, VenueOptions
from sor_hub.settings import Settings
from sor_paper import PaperOptions

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"^<!-- generated: ([\w-]+) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)


def table(heading: str, rows: Iterable[Iterable[str]]) -> str:
    columns = heading.split(", ")
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in (columns, ["---"] * len(columns), *cells))


def code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def meaning(name: str, field: FieldInfo) -> str:
    if not field.description:
        raise ValueError(f"{name} has no description, which the manual needs")
    return field.description


def section_in(annotation: Any) -> type[BaseModel] | None:
    kinds = (kind for kind in (annotation, *get_args(annotation)) if isinstance(kind, type))
    return next((kind for kind in kinds if issubclass(kind, BaseModel)), None)


def key_default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    adapter = TypeAdapter(field.rebuild_annotation())
    default = adapter.validate_python(field.get_default(call_default_factory=True))
    value = adapter.dump_python(default, mode="json")
    return "none" if value in (None, [], {}) else f"`{json.dumps(value)}`"


def key_tables(
    model: type[BaseModel] = Config, path: str = "", seen: dict[type, str] | None = None
) -> Iterator[str]:
    seen = {} if seen is None else seen
    if (first := seen.setdefault(model, path)) != path:
        yield from (f"### `[{path}]`", f"It has the keys of `[{first}]`.")
        return
    rows, inner = [], []
    for name, field in model.model_fields.items():
        if section := section_in(field.annotation):
            named = ".NAME" if get_origin(field.annotation) is dict else ""
            inner += key_tables(section, f"{path}.{name}{named}".lstrip("."), seen)
        else:
            rows.append((f"`{name}`", key_default(field), meaning(name, field)))
    yield f"### `[{path}]`" if path else "### Routing and tiers"
    yield table("Key, Default, Meaning", rows)
    yield from inner


def options(model: type[BaseModel], base: type[BaseModel] = VenueOptions) -> str:
    """The options that `model` adds to those of `base`."""

    def default(field: FieldInfo) -> str:
        if field.is_required():
            return "required"
        value = to_jsonable_python(field.get_default(call_default_factory=True))
        return "unset" if value is None else f"`{json.dumps(value)}`"

    fields = [each for each in model.model_fields.items() if each[0] not in base.model_fields]
    rows = ((f"`{name}`", default(field), meaning(name, field)) for name, field in fields)
    return table("Option, Default, Meaning", rows)


def environment() -> str:
    def default(field: FieldInfo) -> str:
        value = None if field.default_factory else field.default
        values = value if isinstance(value, tuple) else [value]
        text = ",".join(str(each) for each in values if each is not None)
        return f"`{text}`" if text else "unset"

    fields = Settings.model_fields.items()
    rows = ((f"`SOR_{name.upper()}`", default(each), meaning(name, each)) for name, each in fields)
    return table("Variable, Default, Meaning", rows)


def commands() -> str:
    def rows(command: Any, words: list[str]) -> Iterator[tuple[str, str, str]]:
        if hasattr(command, "commands"):
            for name, inner in command.commands.items():
                yield from rows(inner, [*words, name])
            return
        arguments = [p.name.upper() for p in command.params if p.param_type_name == "argument"]
        flags = [p.opts[0] for p in command.params if p.param_type_name == "option"]
        summary = (command.help or "").partition("\n\n")[0]
        yield f"`{' '.join(words + arguments)}`", summary, code(flags)

    app = typer.Typer()
    for module in dict.fromkeys(COMMANDS.values()):
        app.add_typer(import_module(f"sor_hub.cli.{module}").app)
    root: Any = typer.main.get_command(app)
    listed = (row for name in COMMANDS for row in rows(root.commands[name], [name]))
    return table("Command, What it does, Options", listed)


def routes() -> str:
    # An engine connects only when it is used, and describing the routes does not use it.
    engine = create_engine("postgresql+psycopg://")
    schema = create_app(engine, Settings.model_construct()).openapi()

    def takes(operation: dict[str, Any]) -> Iterator[str]:
        yield from (p["name"] for p in operation.get("parameters", ()) if p["in"] == "query")
        body = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
        if reference := body.get("schema", {}).get("$ref"):
            model = schema["components"]["schemas"][reference.rpartition("/")[2]]
            for name, field in model["properties"].items():
                yield f"{name}={'/'.join(field['enum'])}" if "enum" in field else name

    rows = (
        (
            f"`{method.upper()} {path}`",
            operation["summary"].capitalize(),
            operation.get("description", "").partition("\n\n")[0],
            code(takes(operation)),
        )
        for path, operations in schema["paths"].items()
        for method, operation in operations.items()
    )
    return table("Route, Name, Notes, Query or body", rows)


TABLES: dict[str, Callable[[], str]] = {
    "keys": lambda: "\n\n".join(key_tables()),
    "environment": environment,
    "session-options": lambda: options(FixOptions),
    "message-options": lambda: options(GenericFixOptions, FixOptions),
    "paper-options": lambda: options(PaperOptions),
    "commands": commands,
    "routes": routes,
}


def refreshed(text: str) -> str:
    return BLOCK.sub(
        lambda block: f"<!-- generated: {block[1]} -->\n\n{TABLES[block[1]]()}\n\n<!-- end -->",
        text,
    )


if __name__ == "__main__":
    for page in sorted(DOCS.rglob("*.md")):
        if (text := refreshed(page.read_text())) != page.read_text():
            page.write_text(text)
            print(f"Rewrote {page.relative_to(DOCS.parent)}")
