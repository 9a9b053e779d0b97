import json
from decimal import Decimal
from pathlib import Path

import pytest

from sor_hub.config.faults import ConfigError
from sor_hub.config.reader import Draft, check, parse_config, read_config

EXAMPLE = Path(__file__).parents[3] / "shared" / "examples" / "hub.toml"


def faults_of(text):
    with pytest.raises(ConfigError) as refusal:
        check(Draft.from_text(text))
    return refusal.value.faults


@pytest.mark.skipif(not EXAMPLE.exists(), reason="the shared example is not beside the checkout")
def test_example_passes_as_it_stands():
    config = read_config(EXAMPLE)
    assert config.venues["ALPHA"].max_notional == Decimal(1_000_000)
    assert list(config.instruments) == ["ABC", "ABC.D"]


@pytest.mark.parametrize(
    ("key", "value", "place", "words"),
    [
        ("tiers.ping", [["NORHT"]], "[0][0]", 'no venue "NORHT"; did you mean "NORTH"?'),
        ("tiers.ping", [["NORTH"], ["NORTH"]], "[1][0]", "stands twice"),
        ("tiers.ping", [[]], "[0]", "names no venue"),
        ("tiers.ping", ["NORTH"], "[0]", "must be a list"),
        ("tiers.legin", [["NORTH"]], "", 'unknown service; did you mean "leg_in"?'),
        ("tier_overrides.M.ping", [["WEST"]], "[0][0]", "no venue"),
        ("business_units.BU1.mpids.WEST", "W", "", "no venue"),
        ("give_ups.G.mpids.WEST", "W", "", "no venue"),
        ("business_units.BU1.mpids.NORTH", "A\x01B", "", "printable ASCII"),
        ("business_units.BU1.mpids.NORTH", "AB\n", "", "printable ASCII"),
        ("business_units.BU1.mpids.NORTH", 12, "", "in quotes"),
        ("venues.SOUTH.min_size", 5001, "", "min_size (5001) is above max_size (5000)"),
        ("venues.SOUTH.timeout_ms", 49, "", "sla_ms (50) is above timeout_ms (49)"),
        ("venues.SOUTH.timeout", 49, "", 'did you mean "timeout_ms"?'),
        ("venues.SOUTH.options.hearbeat_s", 5, "", "heartbeat_s"),
        ("venues.SOUTH.max_retries", True, "", "whole number"),
        ("venues.SOUTH.max_size", True, "", "must be a number"),
        ("venues.SOUTH.max_size", 0, "", "above 0"),
        ("venues.SOUTH.max_size", "1e9", "", "not a plain decimal"),
        ("venues.SOUTH.max_size", float("nan"), "", "finite"),
        ("venues.SOUTH.max_size", Decimal("1e999999"), "", "too many digits"),
        ("venues.SOUTH.max_timeouts", 10**30, "", "too large"),
        ("venues.SOUTH.odd_lots", 1, "", "true or false"),
        ("venues.SOUTH.plugin", "generic_fxi", "", "no plugin named"),
        ("venues.SOUTH.plugin", "../up.py:Venue", "", "under SOR_PLUGIN_PATH"),
        ("venues.SOUTH.plugin", "/tmp/any.py:Venue", "", "under SOR_PLUGIN_PATH"),
        ("venues.SOUTH.plugin", "os:system", "", "under SOR_PLUGIN_PATH"),
        ("hub.timezone", "America/NewYork", "", 'did you mean "America/New_York"?'),
        ("hub.timezone", "America", "", "no time zone"),
        ("hub.timezone", "../zone", "", "no time zone"),
        ("hub.day_starts", 17, "", "time of day"),
        ("hub.day_starts", "17:00+01:00", "", "no zone"),
        ("hub.comp_id", "S\x00R", "", "NUL"),
        ("hub.comp_id", None, "", "is required"),
        ("alerts.email", ["a@example.com\nBcc: b@example.com"], "[0]", "one e-mail address"),
        ("schedule.holidays", [20301225], "[0]", "must be a date"),
        ("schedule", {"opens": "9:30", "closes": "09:30"}, ".closes", "same as opens"),
        ("sessions.ME1.allow", ["10.0.0.0/33"], "[0]", "an address or a network"),
        ("sessions.ME1.allow", ["10.0.0.1/8"], "[0]", 'write "10.0.0.0/8"'),
        ("sessions.ME1.partitions", [], "", "at least one"),
        ("sessions.ME1.budget_ms.singel", 1, "", 'did you mean "single"?'),
    ],
)
def test_a_fault_is_named_once_with_its_place(document, key, value, place, words):
    *tables, last = key.split(".")
    table = document
    for name in tables:
        table = table.setdefault(name, {})
    table[last] = value
    with pytest.raises(ConfigError) as refusal:
        parse_config(document)
    (fault,) = refusal.value.faults
    assert fault.place == key + place
    assert words in fault.message


@pytest.mark.parametrize("name", ["venue:NORTH", "MÉ1", " ME1", ""])
def test_session_name_that_could_break_fix_is_refused(starter, name):
    (fault,) = faults_of(f'{starter}[sessions."{name}"]')
    assert fault.place == f"sessions.{json.dumps(name)}"
    assert fault.message.startswith("the name")


def test_two_venues_cannot_share_a_fix_identity(starter):
    (fault,) = faults_of(
        starter.replace('9902\nversion = "FIX.4.2"', '9902\ntarget_comp_id = "NORTH"')
    )
    assert "same as those of venues.NORTH" in fault.message


def test_all_kinds_of_fault_come_in_one_run_in_line_order():
    text = """[hub]
comp_id = "SOR"
recovery = "ignore"
[tiers]
ping = [
  ["A", "B"],
]
cross = [["C"]]
[venues.A]
sla_ms = "fast"
min_size = 9
max_size = 1
options = { host = "127.0.0.1", port = 1, sufix = "plain" }
"""
    assert [(fault.line, fault.place) for fault in faults_of(text)] == [
        (3, "hub.recovery"),
        (5, "tiers.ping[0][1]"),
        (8, "tiers.cross[0][0]"),
        (10, "venues.A.sla_ms"),
        (11, "venues.A.min_size"),
        (13, "venues.A.options.sufix"),
    ]


@pytest.mark.parametrize(
    ("after", "line"),
    [
        ('role = "engine"', 'password = "open sesame"'),
        ('role = "engine"', 'password_env = "open sesame"'),
        ("port = 9901", 'password = "open sesame"'),
        ("port = 9901", 'extra_tags = { 554 = "open sesame" }'),
    ],
)
def test_literal_secret_is_refused_and_not_shown(starter, after, line):
    faults = faults_of(starter.replace(after, f"{after}\n{line}"))
    assert "environment variable" in faults[0].message
    assert "sesame" not in str(faults)


def test_float_is_read_exactly(starter):
    config = check(Draft.from_text(starter.replace('"5000"', "123456789012.123456789012")))
    assert config.venues["SOUTH"].max_size == Decimal("123456789012.123456789012")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_file_reads_alike_however_it_was_saved(starter, document, encoding):
    saved = f"# café\n{starter}".replace("\n", "\r\n").encode(encoding)
    assert check(Draft.from_text(saved)) == parse_config(document)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[hub]\ncomp_id = \u201cSOR\u201d", "curly quotes"),
        ('{"hub": {}, "hub": {}}', '"hub" stands twice'),
        ('{"hub":\n,}', "line 2: column 1: not valid JSON"),
        ("a" + ".a" * 50_000 + " = 1", "too deeply"),
        ("a = " + "[" * 50_000, "too deeply"),
        ("a = " + "9" * 5000, "too large"),
        ("a = 1e" + "9" * 30, "too large"),
    ],
    ids=range(7),
)
def test_bad_syntax_names_its_cause(text, words):
    (fault,) = faults_of(text)
    assert words in str(fault)


def test_disabled_venue_may_have_a_plugin_that_cannot_load(document):
    document["venues"]["SOUTH"] |= {"plugin": "gone", "enabled": False}
    assert parse_config(document).venues["SOUTH"].plugin == "gone"
