"""The examples and tables in the two pages on venues are true."""

import json
import re
import tomllib

import pytest
from msgspec import Struct
from msgspec.structs import replace

import sor_hub.plugin
from sor_generic_fix import GenericFixOptions
from sor_hub.venues.conformance import Samples, check_plugin
from sor_hub.venues.loader import option_faults
from sor_paper import PaperOptions
from tests.support import venues
from tests.support.venues import CROSS, ROOT, SLICE, generic, message, on_the_wire, pairs

VENUES = (ROOT / "docs/reference/venues.md").read_text()
PLUGINS = (ROOT / "docs/reference/plugins.md").read_text()
REQUESTS = {
    "slice": SLICE,
    "post-only": replace(SLICE, post_only=True),
    "cross": CROSS,
    "cancel": venues.CANCEL,
    "query": venues.QUERY,
    "break": venues.BREAK,
    "allocation": venues.ALLOCATION,
}


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)
    assert found
    return found


def test_the_messages_shown_are_those_sent():
    lines = [line.split() for line in blocks(VENUES, "fix")[0].splitlines()]
    assert {name for _, name, _ in lines} == REQUESTS.keys()
    for version, name, text in lines:
        sent = on_the_wire(REQUESTS[name], version=f"FIX.{version}")
        timeless = [(tag, "20261221-14:30:00.000" if tag == "60" else v) for tag, v in sent]
        assert timeless == pairs(text)


def test_the_answers_shown_are_read_as_stated():
    rows = re.findall(r"\| `(35=.*?)` \| (.*?) \|", VENUES)
    assert len(rows) > 10
    for example, stated in rows:
        plugin = generic()
        plugin.encode(SLICE)
        reports = plugin.decode(message(example.replace(" ", "|")))
        assert (", ".join(type(report).__name__ for report in reports) or "nothing") == stated


def test_every_option_is_listed_with_its_default():
    tables = VENUES.partition("## Session options")[2]
    listed = dict(re.findall(r"^\| `(\w+)` \| `?(.*?)`? \|", tables, re.MULTILINE))
    defaults = {
        name: "required"
        if field.is_required()
        else json.dumps(field.get_default(call_default_factory=True)).replace("null", "unset")
        for name, field in (GenericFixOptions.model_fields | PaperOptions.model_fields).items()
    }
    assert listed == defaults


def test_the_options_shown_are_valid():
    for text in blocks(VENUES, "toml"):
        (venue,) = tomllib.loads(text)["venues"].values()
        assert option_faults(venue.get("plugin", "generic_fix"), venue["options"], None) == []


@pytest.mark.parametrize("name", sor_hub.plugin.__all__)
def test_each_public_name_is_documented_with_its_fields(name):
    assert re.search(rf"`{name}[`(]", PLUGINS)
    kind = getattr(sor_hub.plugin, name)
    if isinstance(kind, type) and issubclass(kind, Struct):
        lines = [line for line in PLUGINS.splitlines() if f"`{name}`" in line]
        assert any(all(f"`{field}`" in line for field in kind.__struct_fields__) for line in lines)


def test_the_plugins_shown_conform(tmp_path):
    for source in blocks(PLUGINS, "python"):
        (tmp_path / "shown.py").write_text(source)
        plugin = "shown.py:" + re.search(r"class (\w+)", source)[1]
        outcomes = [each.outcome for each in check_plugin(plugin, str(tmp_path), {}, Samples())]
        assert "failed" not in outcomes
        assert outcomes.count("passed") > 5
