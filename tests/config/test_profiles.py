"""Venue profiles, and the warnings about what a venue would reject."""

import tomllib
from functools import cache
from xml.etree import ElementTree

import pytest
import quickfix
import tomli_w
from typer.testing import CliRunner

from sor_hub.cli.config import app
from sor_hub.config.advice import dictionary_warnings, symbol_warnings, warnings
from sor_hub.config.editing import current_text, preview_text
from sor_hub.config.faults import ConfigError
from sor_hub.config.imports.commands import import_refdata
from sor_hub.config.reader import parse_config, read_config
from sor_hub.config.stock import STOCK
from sor_hub.config.versions import apply_file_if_changed, load_config
from sor_hub.lab.demo.setup import write_config
from sor_hub.model import naming
from tests.support.stock_venue import SHARED, every_request, validate
from tests.support.venues import CANCEL, CROSS, QUERY, ROOT, SLICE, on_the_wire

needs_dictionaries = pytest.mark.skipif(
    not (SHARED / "fix").is_dir(), reason="the standard dictionaries are absent"
)
each_version = pytest.mark.parametrize("version", STOCK)
BY = {"author": "operator"}


def document(instruments=(), options=(), **venue):
    return {
        "hub": {"comp_id": "SOR", "symbology": "nasdaq"},
        "venues": {"V": venue | {"options": {"host": "127.0.0.1", "port": 1, **dict(options)}}},
        "instruments": {symbol: {} for symbol in instruments},
    }


def message_options(config):
    return {k: v for k, v in config.venues["V"].options.items() if k not in ("host", "port")}


def dictionary_path(version):
    return SHARED / "fix" / f"{version.replace('.', '')}.xml"


@cache
def dictionary(version):
    return quickfix.DataDictionary(str(dictionary_path(version)))


def accepted(config, requests):
    options = message_options(config)
    version = options["version"]
    for request in requests:
        sent = on_the_wire(request, **options)
        try:
            validate(dictionary(version), version, sent)
        except quickfix.FIXException:
            return False
    return True


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.setenv("SOR_PLUGIN_PATH", str(tmp_path))
    return tmp_path / "mine.toml"


@needs_dictionaries
@each_version
@pytest.mark.parametrize("aon", ["fok", "min_qty"])
@pytest.mark.parametrize("name", [("ABR-D", None), ("ABR PRD", None), ("ABR", "PRD")])
def test_the_stock_dictionary_accepts_all_that_standard_sends(version, aon, name):
    config = parse_config(document(profile="standard", options={"version": version, "aon": aon}))
    assert accepted(config, every_request(venue_symbol=name[0], venue_suffix=name[1]))
    assert warnings(config) == []


def test_where_standard_puts_the_mpids():
    options = message_options(parse_config(document(profile="standard")))
    for request in (SLICE, CANCEL, QUERY):
        text = "|".join(map("=".join, on_the_wire(request, **options)))
        assert "|453=1|448=ONEA|447=D|452=1|" in text
    old = parse_config(document(profile="standard", options={"version": "FIX.4.2"}))
    sent = dict(on_the_wire(CROSS, **message_options(old)))
    assert (sent["109"], sent["76"]) == ("ONEA", "TWOA")


@needs_dictionaries
@each_version
@pytest.mark.parametrize("profile", [None, "standard"])
@pytest.mark.parametrize(
    "options",
    [
        {}, {"mpid_tag": 115}, {"mpid_tag": "1"}, {"mpid_tag": 439}, {"contra_mpid_tag": 439},
        {"rule_80a": "A"}, {"rule_80a": "G"}, {"exec_inst": "1 H"}, {"short_exempt_reason": 1},
        {"security_type": "CS"}, {"security_type": "STOCK"}, {"extra_tags": {"9303": "R"}},
        {"extra_tags": {"57": "DESK", "1": "ACC"}}, {"extra_tags": {"528": "A"}},
        {"extra_tags": {"377": "N"}}, {"locate_required": "N", "ex_destination": "X"},
    ],
)  # fmt: skip
def test_the_warning_agrees_with_quickfix(version, profile, options):
    config = parse_config(document(profile=profile, options=options | {"version": version}))
    assert accepted(config, every_request()) == (not dictionary_warnings(config))


@needs_dictionaries
@each_version
def test_the_facts_are_those_of_the_stock_dictionary(version):
    root, stock = ElementTree.parse(dictionary_path(version)).getroot(), STOCK[version]
    fields = {each.get("name"): each for each in root.find("fields")}

    def tags(node):
        found = set()
        for child in node:
            name = child.get("name")
            if child.tag == "component":
                found |= tags(root.find(f"components/component[@name='{name}']"))
            else:
                found.add(int(fields[name].get("number")))
                found |= tags(child) if name == "NoTradingSessions" else set()
        return found

    order, cancel, query, logon = (tags(root.find(f".//message[@msgtype='{t}']")) for t in "DFHA")
    assert (stock.header, stock.order) == (tags(root.find("header")), order)
    assert stock.not_in_cancel_or_query == order - (cancel & query)
    assert stock.logon_has_password == (554 in logon)
    for tag, values in stock.values.items():
        field = root.find(f"fields/field[@number='{tag}']")
        assert set(values.split()) == {each.get("enum") for each in field}


def test_check_warns_with_the_cure_and_succeeds(tmp_path):
    (path := tmp_path / "hub.toml").write_text(tomli_w.dumps(document(["ABC", "ABC+", "ABC1"])))
    result = CliRunner().invoke(app, ["config", "check", str(path)])
    assert result.exit_code == 0
    tags, symbols = result.stderr.splitlines()
    assert 'reject tag 109, the MPID (set profile = "standard")' in tags
    assert "V cannot name 2 of the 3 instruments" in symbols
    assert "ABC1 would share the name ABC with ABC): set venues.V.symbology" in symbols


def test_the_configurations_that_ship_have_no_warning(tmp_path):
    for path in (
        ROOT / "sor_hub/config/starter.toml",
        ROOT / "deploy/hub.toml",
        write_config(tmp_path),
    ):
        assert warnings(read_config(path)) == []


def test_the_configuration_overrides_a_profile(mine):
    mine.write_text(
        'odd_lots = false\nsla_ms = 9\nsymbology = "cms"\n'
        '[options]\nversion = "FIX.4.2"\naon = "none"\nheartbeat_s = 5\n'
        '[version_options."FIX.4.2"]\nrule_80a = "A"\n[version_options."FIX.4.4"]\nmpid_tag = 448',
        "utf-16",
    )
    own = {"aon": "fok", "suffix": "nasdaq"}
    config = parse_config(document(profile="mine.toml", odd_lots=True, options=own))
    venue = config.venues["V"]
    assert (venue.odd_lots, venue.sla_ms, venue.symbology) == (True, 9, None)
    assert message_options(config) == own | {
        "version": "FIX.4.2",
        "heartbeat_s": 5,
        "rule_80a": "A",
    }


@pytest.mark.parametrize(
    ("profile", "text", "words"),
    [
        ("standrad", "", 'V.profile: there is no profile "standrad"; did you mean "standard"?'),
        ("gone.toml", "", "there is no gone.toml under SOR_PLUGIN_PATH"),
        ("../mine.toml", "", "stays in SOR_PLUGIN_PATH"),
        ("mine", "\nodd_lot = true", 'mine.toml, line 2: odd_lot: unknown key; did'),
        ("mine", "sla_ms = \n", "line 1"),
        ("mine", "options = 1", "mine.toml, line 1: options: must be a table"),
        ("mine", 'profile = "standard"', "cannot build on another"),
        ("mine", '[options]\npassword = "x"', "line 2: options.password: a secret is never stored"),
        ("mine", '[version_options."FIX.44"]', "must be 'FIX.4.4', 'FIX.4.2' or"),
        ("mine", "[options]\nmpid = 1", "mine.toml, line 2: options.mpid: "),
        ("mine", "sla_ms = 9000", "(it comes from the profile \"mine\")"),
        (7, "", "V.profile: must be text"),
    ],
)  # fmt: skip
def test_a_bad_profile_is_refused_with_its_place(mine, profile, text, words):
    mine.write_text(text)
    with pytest.raises(ConfigError) as refusal:
        parse_config(document(profile=profile))
    (fault,) = refusal.value.faults
    assert words in str(fault)


@pytest.mark.parametrize(
    ("venue", "words"),
    [
        ({"symbology": "cms"}, "needs hub.symbology"),
        ({"symbols": {"A": "X", "B": "X"}}, 'symbols.B: "X" is the name of "A" too'),
        ({"symbols": {"A": "X\x0138=1"}}, "printable"),
        ({"from_profile": ["sla_ms"]}, "by the hub alone"),
    ],
)
def test_bad_venue_keys_are_refused(venue, words):
    with pytest.raises(ConfigError, match=words):
        parse_config(document(**venue) | {"hub": {"comp_id": "SOR"}})


def test_a_version_does_not_depend_on_the_profiles_file(engine, mine, tmp_path):
    mine.write_text("odd_lots = false\n[options]\nmpid_tag = 115\nreconnect_s = 0.5")
    written = document(profile="mine.toml")
    (path := tmp_path / "hub.toml").write_text(tomli_w.dumps(written))
    assert apply_file_if_changed(engine, path, **BY) == 1
    text = current_text(engine)[1]
    assert tomllib.loads(text)["venues"] == written["venues"]
    assert preview_text(engine, text) == ""
    mine.write_text("odd_lots = false\n[options]\nmpid_tag = 1")
    assert "+ venues.V.options.mpid_tag = 1\n" in preview_text(engine, text)
    mine.unlink()
    assert apply_file_if_changed(engine, path, **BY) == 1
    import_refdata(engine, "instruments", b"symbol\nXYZ\n", **BY)
    for version in (1, 2):
        venue = load_config(engine, version)[1].venues["V"]
        assert (venue.odd_lots, venue.options["mpid_tag"]) == (False, 115)


def test_a_loaded_version_has_its_names_worked_out(engine, tmp_path, monkeypatch):
    (path := tmp_path / "hub.toml").write_text(tomli_w.dumps(document(["A.U"], symbology="cms")))
    apply_file_if_changed(engine, path, **BY)
    config = load_config(engine)[1]
    monkeypatch.delattr(naming, "translate")
    (warning,) = symbol_warnings(config)
    assert "A.U would be another security in cms" in warning
