"""Venue profiles, and the warnings about what a venue would reject."""

import re
import tomllib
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
from sor_hub.config.stock import stock_facts
from sor_hub.config.versions import apply_file_if_changed, load_config
from sor_hub.lab.demo.setup import write_config
from sor_hub.model import naming
from tests.support.stock_quickfix import stock_dictionaries
from tests.support.stock_venue import SHARED, every_request, validate
from tests.support.venues import CANCEL, CROSS, QUERY, ROOT, SLICE, on_the_wire

needs_dictionaries = pytest.mark.skipif(
    not (SHARED / "fix").is_dir(), reason="the standard dictionaries are absent"
)
each_version = pytest.mark.parametrize("version", stock_facts())
BY = {"author": "operator"}


def document(instruments=(), options=(), **venue):
    return {
        "hub": {"comp_id": "SOR", "symbology": "nasdaq"},
        "venues": {"V": venue | {"options": {"host": "127.0.0.1", "port": 1, **dict(options)}}},
        "instruments": {symbol: {} for symbol in instruments},
    }


def message_options(config):
    return {k: v for k, v in config.venues["V"].options.items() if k not in ("host", "port")}


def accepted(config, requests):
    options = message_options(config)
    version = options["version"]
    for request in requests:
        sent = on_the_wire(request, **options)
        try:
            validate(stock_dictionaries(version), version, sent)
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
    if version == "FIXT.1.1" and name[1]:
        name = ("ABR", "WI")  # SP2 has only two suffixes, and `standard` itself sends none.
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
        {"capacity": "A"}, {"capacity": "Z"}, {"exempt_cross_side": "A"},
        {"post_only_tags": {"9303": "P"}}, {"omit_tags": {"D": [21]}}, {"omit_tags": {"F": [60]}},
        {"add_tags": {"F": ["58=x"]}}, {"add_tags": {"H": ["44=1"]}},
        {"add_tags": {"D": ["386=1", "336=1"]}}, {"omit_tags": dict.fromkeys("DFH", (109,))},
    ],
)  # fmt: skip
def test_the_warning_agrees_with_quickfix(version, profile, options):
    config = parse_config(document(profile=profile, options=options | {"version": version}))
    assert accepted(config, every_request(venue_symbol="ABC")) == (not dictionary_warnings(config))


@needs_dictionaries
@each_version
def test_the_facts_are_those_of_the_stock_dictionary(version):
    transport, root = (ElementTree.parse(path).getroot() for path in stock_dictionaries(version))
    stock = stock_facts()[version]
    fields = [*transport.find("fields"), *root.find("fields")]
    numbers = {each.get("name"): int(each.get("number")) for each in fields}
    components = {
        r: {c.get("name"): c for c in r.iterfind("components/*")} for r in (transport, root)
    }

    def tags(node, required=False, source=root):
        found = set()
        for child in node:
            name = child.get("name")
            if required and child.get("required") != "Y":
                continue
            if child.tag == "component":
                found |= tags(components[source][name], required, source)
            else:
                found.add(numbers[name])
                found |= tags(child, required) if numbers[name] in (386, 453) else set()
        return found

    sent = {m.get("msgtype"): m for m in root.find("messages") if m.get("msgtype") in {*"DsFHQJ"}}
    assert stock.header == tags(transport.find("header"), source=transport)
    assert stock.logon == tags(transport.find(".//message[@msgtype='A']"), source=transport)
    assert stock.messages == {kind: tags(node) for kind, node in sent.items()}
    assert stock.required == {kind: tags(node, required=True) for kind, node in sent.items()}
    for tag, values in stock.values.items():
        field = root.find(f"fields/field[@number='{tag}']")
        assert values == {each.get("enum") for each in field}


@needs_dictionaries
@pytest.mark.parametrize(("symbol", "suffix"), [("ABC-A", "PRA"), ("ABC#", "WI")])
def test_sp2_limits_the_suffix(symbol, suffix):
    venue = {"profile": "standard", "options": {"version": "FIXT.1.1"}}
    config = parse_config(document([symbol], symbology="cms", **venue))
    requests = list(every_request(venue_symbol="ABC", venue_suffix=suffix))
    assert accepted(config, requests) == (not warnings(config)) == (suffix == "WI")
    assert warnings(parse_config(document([symbol], **venue))) == []


def test_the_warning_covers_values_in_groups_which_only_some_engines_check():
    options = {"version": "FIXT.1.1", "party_id_source": "?", "add_tags": {"D": ["386=1", "336=X"]}}
    (text,) = warnings(parse_config(document(profile="standard", options=options)))
    assert re.findall(r"(\S+) \(give a value", text) == ["447=?", "336=X"]


@pytest.mark.parametrize(
    ("version", "rejected"),
    [("FIX.4.2", ["789", "1408"]), ("FIX.4.4", ["1408"]), ("FIXT.1.1", [])],
)
def test_the_warning_covers_the_logon(version, rejected):
    options = {"version": version, "next_expected": True, "logon_tags": {"96": "x", "1408": "1"}}
    text = "".join(warnings(parse_config(document(profile="standard", options=options))))
    assert re.findall(r"tag (\d+) in the Logon", text) == rejected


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


def test_a_profiles_extension_may_be_in_capitals(mine):
    mine.with_name("MINE.TOML").write_text("odd_lots = false")
    assert not parse_config(document(profile="MINE.TOML")).venues["V"].odd_lots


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
        ("mine", "# nothing\n", "mine.toml is empty"),
        ("mine", '[options.add_tags]\nD = ["554=x"]', "a secret is never stored"),
        ("mine", '[options.logon_tags]\n1402 = "x"', 'name its variable here, as "$NAME"'),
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
