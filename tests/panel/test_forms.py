import html
import re

import pytest

from control_panel.forms import texts
from control_panel.forms.fields import fields_of, schema_of
from control_panel.forms.sections import entry_address
from sor_hub.config.editing import apply_text, current_text, preview_text
from sor_hub.config.imports.commands import import_refdata
from sor_hub.config.profiles import shipped
from sor_hub.config.versions import history, load_config, version_diff
from sor_hub.model.config import Instrument, Session, Venue
from sor_hub.venues.loader import load_plugin
from tests.support.forms import Form
from tests.support.panel import add_token, client_of, configure, document

ADDRESS = {"options.host": "127.0.0.1", "options.port": "9"}


@pytest.fixture
def client(engine):
    configure(engine)
    return client_of(engine)


def in_force(engine):
    return load_config(engine)[1]


def removal(client, path, *names):
    return Form(client, client.post(f"/configuration/{path}/remove", data={"name": names}))


def names_on(response):
    return list(map(html.unescape, re.findall(r'aria-label="Tick ([^"]*)"', response.text)))


def test_every_key_and_option_has_a_field_that_can_be_typed_in():
    for model in (Venue, Session, Instrument, load_plugin("generic_fix", None).Options):
        fields = list(fields_of(schema_of(model), (), {}))
        assert {field.place[0] for field in fields} == set(model.model_fields)
        assert [field.key for field in fields if field.locked or not field.help] == []


@pytest.mark.parametrize("profile", shipped())
def test_a_venue_stores_nothing_of_its_profile_or_of_the_defaults(engine, client, profile):
    form = Form.at(client, "venues/new").send("redraw", {"name": "WEST", "profile": profile})
    needed = re.findall(r'name="f:(options\.\w+)"[^>]*aria-required', form.response.text)
    typed = dict.fromkeys(needed, "X") | ADDRESS | {"symbology": "hub"}
    diff = form.apply(typed | {"tier:leg_in": "first", "mpid:BU2": "TWOW"})
    assert '+ tiers.leg_in = [["WEST"], ["ALPHA"], ["BRAVO"]]' in diff
    assert '+ business_units.BU2.mpids.WEST = "TWOW"' in diff
    assert diff == [line for line in version_diff(engine, 2).splitlines() if line[0] != "#"]
    text = current_text(engine)[1]
    written = re.findall(r"^(\w+) = ", text.split("[venues.WEST]")[1].split("[bus")[0], re.M)
    assert set(written) == {"profile", *(key.removeprefix("options.") for key in typed)}
    assert preview_text(engine, text) == ""
    assert Form.at(client, "venues/WEST").check().diff == []


def test_the_profile_shows_in_grey_and_an_emptied_field_goes_back_to_it(engine, client):
    typed = ADDRESS | {"name": "W", "options.carry_tags": "528 = 47\r\n114=114"}
    Form.at(client, "venues/new").apply(typed)
    assert in_force(engine).venues["W"].options["carry_tags"] == {"528": 47, "114": 114}
    form = Form.at(client, "venues/W")
    assert form.placeholders["options.mpid_tag"] == "448"
    form.apply({"options.carry_tags": ""})
    assert in_force(engine).venues["W"].options["carry_tags"]["5700"] == 448


@pytest.mark.parametrize(
    ("option", "text", "value"),
    [
        ("add_tags", "D = 386=1, 336=2", {"D": ["386=1", "336=2"]}),
        ("add_tags", 'D = ["386=1", "336=2"]', {"D": ["386=1", "336=2"]}),
        ("omit_tags", "{ D = [21] }", {"D": [21]}),
        ("logon_tags", '9001 = "$PIN"\n\n9002=a=b', {"9001": "$PIN", "9002": "a=b"}),
        ("backups", "[::1]:9, b:9,", ["[::1]:9", "b:9"]),
        ("backups", "[]", []),
        ("carry_tags", "{}", {}),
        ("timestamp_digits", "0", 0),
    ],
)
def test_a_value_reads_as_the_form_or_the_manual_spells_it(option, text, value):
    schema = schema_of(load_plugin("generic_fix", None).Options)["properties"][option]
    assert texts.read(text, schema) == value == texts.read(texts.show(value), schema)


def test_faults_stand_beside_their_fields_and_all_that_was_typed_stays(engine, client):
    typed = {
        "name": "A/B",
        "sla_ms": "fast",
        "max_size": "-1",
        "options.port": "70000",
        "options.logon_tags": "554 = hunter2",
        "hours.opens": "9:30",
        "desk_email": '"desk@example.com',
        "mpid:BU1": "</textarea>é",
    }
    form = Form.at(client, "venues/new").send("apply", typed)
    assert form.response.status_code == 422
    expected = typed.keys() - {"hours.opens"} | {"options.host", "hours.closes"}
    assert form.errors.keys() == expected
    assert form.errors["sla_ms"] == '"fast" is not a whole number'
    assert "a secret is never stored" in form.errors["options.logon_tags"]
    assert {key: form.values[f"f:{key}"] for key in typed} == typed
    assert load_config(engine)[0] == 1


def test_an_old_form_keeps_other_changes_and_asks_before_it_replaces_one(engine, client):
    mine, late = Form.at(client, "venues/ALPHA"), Form.at(client, "venues/ALPHA")
    Form.at(client, "venues/ALPHA").apply({"sla_ms": "70", "mpid:BU1": "", "tier:ping": ""})
    assert mine.apply({"max_size": "500"}) == ['+ venues.ALPHA.max_size = "500"']
    asked = late.send("apply", {"sla_ms": "60"})
    assert 'changed this to "70"' in asked.errors["sla_ms"]
    assert asked.apply() == ["- venues.ALPHA.sla_ms = 70", "+ venues.ALPHA.sla_ms = 60"]
    assert "ALPHA" not in in_force(engine).business_units["BU1"].mpids


def test_only_the_diff_that_was_shown_is_applied(engine, client):
    checked = Form.at(client, "sessions/ME1").check({"allow": "10.0.0.0/8, ::1"})
    assert checked.send("apply", {"role": "drop_copy"}).response.status_code == 409
    removal(client, "sessions", "ME1").send("apply")
    gone = checked.send("apply")
    assert (gone.response.status_code, gone.values["f:allow"]) == (409, "10.0.0.0/8, ::1")
    assert not in_force(engine).sessions


def test_imported_entries_stay_imported_and_new_ones_count_as_written(engine, client):
    import_refdata(engine, "instruments", b"symbol,round_lot\nIMP,10\nOLD,1\n", author="t")
    import_refdata(engine, "entitlements", b"member,venue,mpid\nBU9,ALPHA,NINE\n", author="t")
    Form.at(client, "instruments/IMP").apply({"partition": "2"})
    Form.at(client, "instruments/new").apply({"name": "MINE"})
    assert len(Form.at(client, "members/BU9").apply({"mpid:ALPHA": "NEUF"})) == 2
    Form.at(client, "sessions/ME1").apply({"max_in_flight": "5"})
    removal(client, "instruments", "OLD").send("apply")
    assert set(in_force(engine).instruments) == {"ABC", "IMP", "MINE"}
    configure(engine)
    config = in_force(engine)
    assert config.instruments == {"ABC": Instrument(), "IMP": Instrument(round_lot=10, partition=2)}
    assert config.business_units["BU9"].mpids == {"ALPHA": "NEUF"}


def test_a_member_outlasts_its_last_mpid_and_its_limits_come_and_go(engine, client):
    Form.at(client, "members/BU2").apply({"mpid:BRAVO": ""})
    assert in_force(engine).business_units["BU2"].mpids == {}
    limits = {"risk.restricted": 'X, "Y,Z"', "risk.instruments": "ABC= = max_position=5"}
    Form.at(client, "members/BU2").apply(limits | {"mpid:ALPHA": "TWOA"})
    risk = in_force(engine).business_units["BU2"].risk
    assert (risk.restricted, risk.instruments["ABC="].max_position) == (("X", "Y,Z"), 5)
    Form.at(client, "members/BU2").apply(dict.fromkeys(limits, ""))
    assert in_force(engine).business_units["BU2"].risk is None
    assert preview_text(engine, current_text(engine)[1]) == ""
    removal(client, "members", "BU2").send("apply")
    assert set(in_force(engine).business_units) == {"BU1"}


def test_removing_a_member_warns_of_the_sessions_that_list_it(engine, client):
    Form.at(client, "sessions/ME1").apply({"business_units": "BU2"})
    assert "would still list" not in removal(client, "members", "BU1").response.text
    shown = removal(client, "members", "BU2")
    assert "ME1 would still list BU2 in its business_units" in shown.response.text
    shown.send("apply")
    assert not in_force(engine).sessions["ME1"].acts_for("BU1")


def test_a_removed_venue_leaves_the_tiers_and_mpids_unless_an_override_needs_it(engine, client):
    give_ups = {"G": {"mpids": {"ALPHA": "GA", "BRAVO": "GB"}}}
    configure(engine, document() | {"give_ups": give_ups})
    Form.at(client, "overrides/new").apply({"name": "GA", "leg_in": "ALPHA"})
    assert "override GA would have no venue" in removal(client, "venues", "ALPHA").response.text
    Form.at(client, "overrides/GA").apply({"leg_in": "ALPHA\r\nBRAVO"})
    shown = removal(client, "venues", "ALPHA")
    assert "ping service would have no venue" in shown.response.text
    assert "stock FIX.4.4 dictionary" not in shown.response.text
    assert "ALPHA" in in_force(engine).venues
    shown.send("apply")
    assert "ALPHA" not in current_text(engine)[1]
    assert in_force(engine).tier_overrides == {"GA": {"leg_in": (("BRAVO",),)}}


def test_tiers_are_lines_of_names(engine, client):
    form = Form.at(client, "tiers")
    assert 'did you mean "BRAVO"' in form.check({"ping": "ALPHA\nBRAV"}).errors["ping"]
    form.apply({"leg_in": "BRAVO, ALPHA", "cross": ""})
    assert in_force(engine).tiers == {"leg_in": (("BRAVO", "ALPHA"),), "ping": (("ALPHA",),)}


def test_any_name_has_an_address(engine, client):
    for name in ("new", "BRK/B", "ACHR+", "..", "A B?#%2F&", "remove", "<b>\\"):
        Form.at(client, "instruments/new?name=").apply({"name": name})
        form = Form(client, client.get(entry_address("instruments", name)))
        form.apply({"round_lot": "7"})
        assert in_force(engine).instruments[name].round_lot == 7
    assert Form.at(client, "sessions/new?name=ME%2B2").apply() == ['+ sessions."ME+2" = {}']
    assert Form.at(client, "sessions/new").check({"name": "ME1"}).errors == {
        "name": "is already taken"
    }
    assert client.get("/configuration/sessions/NOBODY").status_code == 404


def test_a_plugins_own_options_get_fields_and_the_rest_survive(engine, tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(
        "from typing import Any\n"
        "from pydantic import Field, SecretStr\n"
        "from sor_hub.venues.loader import load_plugin\n"
        "Base = load_plugin('generic_fix', None)\n"
        "class Own(Base):\n"
        "    class Options(Base.Options):\n"
        "        desk: float = Field(1, description='The <desk> to ask')\n"
        "        odd: Any = None\n"
        "        pin: SecretStr | None = None\n"
        "        api_key: str = ''\n"
    )
    monkeypatch.setenv("SOR_PLUGIN_PATH", str(tmp_path))
    changed = document()
    changed["venues"]["ALPHA"]["plugin"] = "own.py:Own"
    changed["venues"]["ALPHA"]["options"]["odd"] = [{"a": [1, "1"]}]
    configure(engine, changed)
    form = Form.at(client_of(engine), "venues/ALPHA")
    assert "The &lt;desk&gt; to ask" in form.response.text
    assert form.values.keys().isdisjoint({"f:options.odd", "f:options.pin", "f:options.api_key"})
    assert form.apply({"options.desk": "2.5"}) == ["+ venues.ALPHA.options.desk = 2.5"]
    (tmp_path / "own.py").write_text("broken(")
    form = Form.at(form.client, "venues/ALPHA")
    assert form.apply({"enabled": "no"}) == ["+ venues.ALPHA.enabled = false"]


def test_lists_are_searched_paged_and_exported(engine, client):
    rows = "".join(f"M{number:03d},ALPHA,X{number:03d}\n" for number in range(120))
    import_refdata(
        engine, "entitlements", f"member,venue,mpid\n{rows}M,BRAVO,Q".encode(), author="t"
    )
    seen, address = [], "/configuration/members?q=m"
    while address:
        response = client.get(html.unescape(address))
        seen += names_on(response)
        address = next(iter(re.findall(r'rel="next" href="([^"]+)"', response.text)), None)
    assert seen == ["M", *(f"M{number:03d}" for number in range(120))]
    assert names_on(client.get("/configuration/members?q=x007")) == ["M007"]
    assert "\nM,BRAVO,Q\n" in client.get("/configuration/entitlements.csv").text
    form = Form.at(client, "venues/BRAVO")
    assert "no member" in form.check({"mpids": "N = 1"}).errors["mpids"]
    assert form.apply({"mpids": "M007 = B7"}) == ['+ business_units.M007.mpids.BRAVO = "B7"']


def test_a_viewer_reads_forms_and_a_change_names_its_author(engine, client):
    page = client_of(engine, add_token(engine, "viewer")).get("/configuration/venues/ALPHA").text
    assert "127.0.0.1" in page
    assert 'name="step"' not in page
    form = Form.at(client, "sessions/ME1")
    form.values["comment"] = "why"
    form.apply({"budget_ms.cross": "900"})
    assert (history(engine)[0].author, history(engine)[0].comment) == (
        "token:SOR_ADMIN_TOKEN",
        "why",
    )
    assert apply_text(engine, current_text(engine)[1], author="t", expected_version=2) == 2
