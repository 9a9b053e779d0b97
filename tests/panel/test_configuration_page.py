import html
import re

from structlog.testing import capture_logs

from sor_hub.config.editing import current_text
from sor_hub.config.versions import apply_file_if_changed, load_config
from tests.support.panel import client_of, configure, document
from tests.support.refdata import workbook


def hidden_fields(page):
    pairs = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', page.text)
    return {name: html.unescape(value) for name, value in pairs}


def test_a_refused_edit_keeps_its_text_and_names_the_line(engine):
    configure(engine)
    text = "# </textarea>\n" + current_text(engine)[1].replace("odd_lots", "odd_lot")
    page = client_of(engine).post("/configuration", data={"version": 1, "text": text})
    assert page.status_code == 422
    line = text[: text.index("odd_lot")].count("\n") + 1
    assert f'data-line="{line}"' in page.text
    kept = re.search(r"<textarea[^>]*>\n(.*?)</textarea>", page.text, re.DOTALL)[1]
    assert html.unescape(kept) == text


def test_two_editors_cannot_overwrite_each_other(engine):
    configure(engine)
    mine = current_text(engine)[1].replace("ONEA", "MINE")
    configure(engine, document() | {"instruments": {"THEIRS": {}}})
    client = client_of(engine)
    page = client.post("/configuration", data={"version": 1, "text": mine, "step": "apply"})
    assert page.status_code == 409
    assert "MINE" in page.text
    assert hidden_fields(page)["version"] == "1"
    assert client.post("/configuration/versions/1/rollback", data={"version": 1}).status_code == 409
    assert load_config(engine)[0] == 2


def test_an_upload_changes_nothing_until_its_preview_is_accepted(engine):
    configure(engine)
    client = client_of(engine)
    rows = "".join(f"SYMBOL{number:014d};10;1\r\n" for number in range(20_000))
    data = f"Symbol;Round lot;Partition\r\n{rows}".encode("utf-16")
    assert len(data) > 2**20  # more than a form field holds by default
    form = {"kind": "instruments"}
    preview = client.post("/configuration/import", data=form, files={"file": ("list.csv", data)})
    assert "20,000 added" in preview.text
    assert load_config(engine)[0] == 1
    carried = {name: (None, value) for name, value in hidden_fields(preview).items()}
    assert client.post("/configuration/import", files=carried).status_code == 303
    assert len(load_config(engine)[1].instruments) == 20_001

    bad = {"file": ("list.csv", b"symbol,round_lot\nABC,lots\n")}
    refused = client.post("/configuration/import", data=form, files=bad)
    assert refused.status_code == 422
    assert "row 2, column round_lot" in refused.text


def test_a_workbook_s_notes_show_in_the_preview_and_after_the_import(engine):
    configure(engine)
    client = client_of(engine)
    data = workbook(**{"Old": [["symbol"], ["OLD"]], "<New>": [["Ticker"], ["ABC+"]]})
    form = {"kind": "instruments", "sheet": "<New>"}
    preview = client.post("/configuration/import", data=form, files={"file": ("list.xlsx", data)})
    carried = {name: (None, value) for name, value in hidden_fields(preview).items()}
    imported = client.post("/configuration/import", files=carried)
    for page in (preview, imported):
        assert "<New>" not in page.text
        assert 'symbol is read from "Ticker"' in html.unescape(page.text)
        assert "cannot name 1 of the 2 instruments" in page.text
    assert 'href="/configuration/versions/2"' in imported.text
    assert "ABC+" in load_config(engine)[1].instruments


def test_a_check_warns_of_a_symbol_that_a_venue_cannot_name(engine):
    configure(engine)
    text = current_text(engine)[1] + '\n[instruments."ABC+"]\n'
    page = client_of(engine).post("/configuration", data={"version": 1, "text": text})
    assert "ABC+ would lose its +" in page.text


def test_a_rollback_warns_as_an_apply_does_in_the_panel_and_over_http(engine):
    client = client_of(engine)
    applied = client.put("/api/config", json=document() | {"instruments": {"ABC+": {}}}).json()
    configure(engine)
    assert "ABC+ would lose its +" in client.get("/configuration/versions/1").text
    assert "ABC+ would lose its +" not in client.get("/configuration/versions/2").text
    assert client.post("/api/config/versions/1/rollback").json() == applied | {"version": 3}
    assert "ABC+ would lose its +" in applied["warnings"][-1]
    assert "ABC+ would lose its +" in client.get("/configuration/versions/3").text


def test_every_way_to_apply_names_the_imports_that_it_keeps(engine, tmp_path):
    configure(engine)
    client = client_of(engine)
    client.post("/api/refdata/instruments", content="symbol\nD\nC\nB\nA\nE")
    kept = "still trade: A, B, C and 2 more"
    assert kept in client.post("/api/config/check", json=document()).json()["notes"][0]
    assert kept in client.put("/api/config", json=document()).json()["notes"][0]
    text = current_text(engine)[1]
    assert kept in client.post("/configuration", data={"version": 2, "text": text}).text
    (tmp_path / "hub.toml").write_text(text)
    with capture_logs() as logged:
        apply_file_if_changed(engine, tmp_path / "hub.toml", author="tests")
    assert kept in logged[-1]["event"]
