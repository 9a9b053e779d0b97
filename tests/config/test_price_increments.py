"""An instrument's own price increment, through files, imports and stored versions."""

from decimal import Decimal

import pytest

from sor_hub.config.diff import compare
from sor_hub.config.faults import ConfigError
from sor_hub.config.imports.commands import entries_csv
from sor_hub.config.imports.rows import read_entries
from sor_hub.config.loading import _build_instruments
from sor_hub.config.refdata import Entries, Kind, read_chunks
from sor_hub.config.snapshot import snapshot_of
from sor_hub.model.config import Config

KIND = Kind.INSTRUMENTS
PLAIN = ("100", "1", "1")
BOTH = {("ABC",): (*PLAIN, "0.005"), ("XYZ",): PLAIN}


def read(text, old=(), symbology="nasdaq"):
    return read_entries(KIND, text.encode(), (), Entries(dict(old)), symbology=symbology)


def snapshot(**abc):
    instruments = {"ABC": abc, "XYZ": {}}
    return snapshot_of(Config.model_validate({"hub": {"comp_id": "S"}, "instruments": instruments}))


def test_it_is_stored_shown_and_compared_only_where_it_is_set():
    old, new = snapshot(), snapshot(price_increment="0.0050")
    assert new.refdata[KIND].values == BOTH
    assert new.whole()["instruments"]["ABC"]["price_increment"] == "0.005"
    assert "price_increment" not in new.whole()["instruments"]["XYZ"]
    assert compare(old, new).text.endswith('"partition": 1, "price_increment": "0.005"}\n')
    (rows,) = read_chunks(new.refdata[KIND].pack()[1])
    loaded = _build_instruments(iter(rows), {})
    assert [each.price_increment for each in loaded.values()] == [Decimal("0.005"), None]


@pytest.mark.parametrize(
    "text",
    [
        "symbol,price_increment\nABC,0.005\nXYZ,\n",
        "Ticker;Tick Size\nABC;0,005\nXYZ;\n",
        "symbol,price_increment\nABC,$0.005\nXYZ,\n",
        "Ticker;Tick Size\nABC;0,005 €\nXYZ;\n",
        "MPV,Symbol\n5E-3,ABC\n,XYZ\n",
    ],
)
def test_it_is_read_under_its_usual_headings(text):
    assert read(text).entries == BOTH


def test_a_missing_column_keeps_it_and_an_empty_cell_clears_it():
    assert read("symbol,round_lot\nABC,100\nXYZ,100\n", BOTH).entries == BOTH
    assert read("symbol,price_increment\nABC,\n", BOTH).entries == {("ABC",): PLAIN}


@pytest.mark.parametrize("cell", ["0", "-0.01", "None", "1/8", "$", "-$0.01"])
def test_a_bad_one_names_its_row_and_column(cell):
    with pytest.raises(ConfigError, match="row 2, column price_increment"):
        read(f"symbol,price_increment\nABC,{cell}\n")


@pytest.mark.parametrize(
    ("heading", "noted"), [("Tick Size", True), ("price_incremnt", True), ("Bid Increment", False)]
)
def test_a_file_that_imported_without_it_still_does(heading, noted):
    reading = read(f"symbol,{heading}\nABC,x\n", symbology=None)
    assert (reading.entries, reading.ignored) == ({("ABC",): PLAIN}, [heading])
    assert any("name it price_increment" in note for note in reading.notes) == noted


def test_an_export_has_the_column_only_if_it_is_used():
    heading = "symbol,round_lot,quantity_step,partition"
    assert entries_csv(KIND, Entries({("XYZ",): PLAIN})) == f"{heading}\nXYZ,100,1,1\n"
    text = entries_csv(KIND, Entries(BOTH))
    assert text == f"{heading},price_increment\nABC,100,1,1,0.005\nXYZ,100,1,1,\n"
    assert read(text).entries == BOTH
