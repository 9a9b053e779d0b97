"""A configuration as TOML or JSON text: reading it, writing it, and finding a key's line."""

import json
import re
import tomllib
from collections import Counter
from decimal import Decimal
from typing import Any, Literal

import msgspec
import tomli_w

from sor_hub.config.faults import ConfigError, Fault, Place, quoted
from sor_hub.model.config import Config

Document = dict[str, Any]
Format = Literal["toml", "json"]

_PART = r"""(?:[A-Za-z0-9_-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_KEY_PART = re.compile(_PART)
_KEY_LINE = re.compile(rf"[ \t]*+(\[*+)[ \t]*+({_PART}(?:[ \t]*\.[ \t]*{_PART})*+)[ \t]*([\]=])")
# The TOML parser's time and memory grow with the square of a key's depth.
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+{_PART}[ \t]*+){{32}}")
_TOML_PLACE = re.compile(r"(.*) \(at line (\d+), (column \d+)\)", re.DOTALL)
_TOO_DEEP = "it is nested too deeply"
_ENCODER = msgspec.json.Encoder(decimal_format="number")
_DECODER = msgspec.json.Decoder(Document, float_hook=Decimal)


class _RepeatedKey(Exception):
    pass


def guess_format(text: str) -> Format:
    return "json" if text.lstrip().startswith("{") else "toml"


def parse_text(text: str, form: Format, source: str) -> Any:
    """Numbers with a point come out as exact decimals."""
    try:
        if form == "json":
            return json.loads(text, parse_float=Decimal, object_pairs_hook=_without_repeats)
        if not _DEEP_KEY.search(text):
            return tomllib.loads(text, parse_float=Decimal)
        fault = Fault("", _TOO_DEEP)
    except json.JSONDecodeError as error:
        fault = Fault(f"column {error.colno}", f"not valid JSON: {error.msg}", error.lineno)
    except tomllib.TOMLDecodeError as error:
        fault = _toml_fault(str(error), text)
    except _RepeatedKey as error:
        fault = Fault("", f"the key {error} stands twice in one object")
    except RecursionError:
        fault = Fault("", _TOO_DEEP)
    except (ValueError, ArithmeticError):
        fault = Fault("", "it holds a number that is far too large")
    raise ConfigError([fault], source)


def _without_repeats(pairs: list[tuple[str, Any]]) -> Document:
    table = dict(pairs)
    if len(table) < len(pairs):
        raise _RepeatedKey(quoted(Counter(key for key, _ in pairs).most_common(1)[0][0]))
    return table


def _toml_fault(message: str, text: str) -> Fault:
    match = _TOML_PLACE.fullmatch(message)
    if match is None:
        return Fault("", f"not valid TOML: {message[:200]}")
    number = int(match[2])
    line = text.split("\n", number)[number - 1]
    hint = ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        hint = "; the line has curly quotes, where TOML needs straight ones"
    elif re.search("[\u00a0\u200b\u202f]", line):
        hint = "; the line has a no-break or invisible space"
    return Fault(match[3], f"not valid TOML: {match[1][:200]}{hint}", number)


def key_lines(toml: str) -> dict[Place, int]:
    """The line on which each table and key first stands, in text that is valid TOML."""
    lines: dict[Place, int] = {}
    table: Place = ()
    for number, line in enumerate(toml.split("\n"), 1):
        match = _KEY_LINE.match(line)
        if match is None or bool(match[1]) != (match[3] == "]"):
            continue
        place: Place = tuple(part.strip("\"'") for part in _KEY_PART.findall(match[2]))
        if not match[1]:
            place = table + place
        elif place[0] not in Config.model_fields and match[2][0] in "\"'":
            continue  # ["ALPHA"], in a list that spans lines
        else:
            table = place
        for length in range(1, len(place) + 1):
            lines.setdefault(place[:length], number)
    return lines


def line_of(place: Place, lines: dict[Place, int]) -> int | None:
    """The key's line, or else that of the nearest table around it."""
    around = (place[:length] for length in range(len(place), 0, -1))
    return next((lines[each] for each in around if each in lines), None)


def to_toml(document: Document) -> str:
    # The writer gives each item of a list its own line; tiers read better on one. No string is
    # touched, since a newline within one is written as an escape.
    text = re.sub(r",\n *\]", "]", tomli_w.dumps(document))
    return re.sub(r",\n +", ", ", re.sub(r"\[\n +", "[", text))


def to_json(value: Any) -> str:
    return _ENCODER.encode(value).decode()


def from_json(stored: str) -> Document:
    """Reads back what `to_json` wrote."""
    return _DECODER.decode(stored)


def write_text(document: Document, form: Format) -> str:
    return to_toml(document) if form == "toml" else msgspec.json.format(to_json(document)) + "\n"
