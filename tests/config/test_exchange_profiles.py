"""What a profile says that its venue lacks or needs, and the keys that go with profiles."""

import random

import pytest
from typer.testing import CliRunner

from sor_hub.cli.plugin import app
from sor_hub.config.advice import warnings
from sor_hub.config.faults import ConfigError
from sor_hub.config.reader import parse_config
from sor_hub.model.ids import MAX_SLICES, long_id
from sor_hub.plugin import read_slice_id, short_id

HOURS = {"opens": "09:30", "closes": "16:00"}


def read(options=(), tiers=(), **venue):
    venue["options"] = {"host": "127.0.0.1", "port": 1, **dict(options)}
    hub = {"comp_id": "SOR", "symbology": "nasdaq"}
    return parse_config({"hub": hub, "tiers": dict(tiers), "venues": {"V": venue}})


@pytest.mark.parametrize(
    ("asked", "place", "words"),
    [
        ({"allocations": True}, "V.allocations", "takes no allocations"),
        ({"bust": "fix"}, "V.bust", "takes no break request"),
        ({"status_query": True}, "V.status_query", "takes no status query"),
        ({"crosses": True}, "V.crosses", "takes no crosses"),
        ({"options": {"aon": "fok"}}, "options.aon", "takes no fill or kill"),
        ({"options": {"reset_on_logon": True}}, "options.reset_on_logon", "no reset flag"),
        ({"hours": HOURS | {"reset_flag": True}}, "hours.reset_flag", "no reset flag"),
        ({"tiers": {"cross": [["V"]]}}, "tiers.cross", '"V" takes no crosses'),
        ({"profile": "nyse"}, "options.password_env", 'needed by the profile "nyse"'),
        ({"hours": HOURS | {"timezone": "New York"}}, "hours.timezone", "America/New_York"),
        ({"day_order_ms": 60}, "V.day_order_ms", "above sla_ms"),
        ({"options": {"logon_tags": {"554": "s3cret"}}}, "logon_tags.554", "never stored"),
        ({"options": {"host": "a,b"}}, "options.host", "backups"),
    ],
)
def test_asking_for_what_a_venue_lacks_is_refused_with_its_place(asked, place, words):
    with pytest.raises(ConfigError) as refusal:
        read(**{"profile": "nasdaq"} | asked)
    assert [each for each in map(str, refusal.value.faults) if place in each and words in each]
    assert "s3cret" not in str(refusal.value)


def test_an_exchange_gets_no_warning_about_the_stock_dictionary():
    config = read(profile="iex", options={"logon_tags": {"925": "$NEW_PASSWORD"}})
    venue = config.venues["V"]
    assert (venue.bust, venue.status_query, venue.hours, warnings(config)) == (
        "email",
        False,
        None,
        [],
    )


def test_a_sixth_exchange_is_a_file_and_is_listed(tmp_path, monkeypatch):
    monkeypatch.setenv("SOR_PLUGIN_PATH", str(tmp_path))
    (tmp_path / "sixth.toml").write_text('about = "The sixth"\nlacks = ["post_only"]')
    (tmp_path / "twice.toml").write_text('[options]\n\nadd_tags = { D = ["1=A", "1=B"] }')
    assert read(profile="sixth").venues["V"].post_only is False
    listed = CliRunner().invoke(app, ["plugin", "list"]).output.partition("Profiles")[2]
    rows = dict(line.split(None, 1) for line in listed.splitlines()[1:])
    assert list(rows) == ["cboe", "iex", "memo", "nasdaq", "nyse", "standard", "sixth", "twice"]
    assert rows["sixth"] == "The sixth"
    assert rows["twice"] == "UNUSABLE: twice.toml, line 3: options.add_tags: D has tag 1 twice"


def test_a_short_id_fits_16_characters_and_leads_back_to_its_slice():
    chance = random.Random(1)
    for _ in range(1000):
        own = f"{chance.randrange(1, 10 ** chance.randint(1, 15))}S{chance.randint(1, MAX_SLICES)}"
        text = own + chance.choice(["", "B", "X", "C9"])
        assert len(short_id(text)) <= 16
        assert (long_id(short_id(text)), read_slice_id(short_id(text)).slice_id) == (text, own)
    assert read_slice_id("TEST1") is None
