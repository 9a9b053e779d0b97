"""The manual's configuration page, held against the schema and the settings."""

import json
import re
from datetime import time
from pathlib import Path
from typing import get_args, get_origin

from pydantic import BaseModel

from sor_hub.config.refdata import MAX_ENTRIES
from sor_hub.config.sheets.grid import MAX_ROWS
from sor_hub.config.sheets.workbook import MAX_CELLS, MAX_SHEETS
from sor_hub.config.text import MAX_FILE_BYTES
from sor_hub.model.config import Config
from sor_hub.settings import Settings

PAGE = (Path(__file__).parents[2] / "docs/reference/configuration.md").read_text()
ROW = re.compile(r"^\| `([^`]+)` \| ([^|]+) \| ([^|]+) \|$", re.MULTILINE)


def section_in(annotation):
    kinds = (kind for kind in (annotation, *get_args(annotation)) if isinstance(kind, type))
    return next((kind for kind in kinds if issubclass(kind, BaseModel)), None)


def default_of(model, name):
    field = model.model_fields[name]
    if field.is_required():
        return "required"
    needed = {
        key: "09:30" if each.annotation is time else "X"
        for key, each in model.model_fields.items()
        if each.is_required()
    }
    value = model(**needed).model_dump(mode="json")[name] if field.default_factory is None else None
    return "none" if value in (None, []) else f"`{json.dumps(value)}`"


def schema_rows(model=Config, prefix=""):
    for name, field in model.model_fields.items():
        if section := section_in(field.annotation):
            named = "NAME." if get_origin(field.annotation) is dict else ""
            yield from schema_rows(section, f"{prefix}{name}.{named}")
        else:
            yield prefix + name, default_of(model, name), field.description


def page_rows():
    keys = PAGE.partition("\n## Keys\n")[2].partition("\n## ")[0]
    rows = []
    for part in keys.split("\n### ")[1:]:
        table = re.match(r"`\[(.+)\]`", part)
        prefix = f"{table[1]}." if table else ""
        if like := re.search(r"It has the keys of `\[(.+)\]`", part):
            rows += [
                (prefix + key.removeprefix(f"{like[1]}."), *rest)
                for key, *rest in rows
                if key.startswith(f"{like[1]}.")
            ]
        rows += [(prefix + key, *rest) for key, *rest in ROW.findall(part)]
    return rows


def test_every_key_is_listed_with_its_default_and_meaning():
    assert set(page_rows()) == set(schema_rows())


def test_every_variable_is_listed_with_its_default():
    listed = {name: default for name, default, _ in ROW.findall(PAGE) if name.startswith("SOR_")}
    fields = {f"SOR_{name.upper()}": field for name, field in Settings.model_fields.items()}
    assert listed.keys() == fields.keys()
    for name, field in fields.items():
        if field.default_factory is None:
            values = field.default if isinstance(field.default, tuple) else [field.default]
            text = ",".join(str(value) for value in values if value is not None)
            assert listed[name] == (f"`{text}`" if text else "unset"), name


def test_stated_limits_are_the_real_ones():
    page = (Path(__file__).parents[2] / "docs/reference/reference-data.md").read_text()
    assert f"{MAX_FILE_BYTES // 2**20} MiB" in page
    limits = MAX_ENTRIES | {"rows": MAX_ROWS, "cells": MAX_CELLS, "sheets": MAX_SHEETS}
    for what, limit in limits.items():
        assert f"{limit:,} {what}" in page
