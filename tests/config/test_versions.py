from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest
from sqlalchemy import text
from structlog.testing import capture_logs

from sor_hub.config import loading, refdata, storage
from sor_hub.config.editing import apply_text, current_text, preview_text
from sor_hub.config.faults import ConfigError, NoSuchVersion, StaleVersion
from sor_hub.config.imports.commands import import_refdata, preview_import
from sor_hub.config.reader import Draft, parse_config
from sor_hub.config.versions import (
    apply_document,
    apply_file,
    apply_file_if_changed,
    history,
    load_config,
    rollback,
    version_diff,
)
from sor_hub.model.errors import HubError

SYMBOLS = b"symbol,round_lot\nNA,10\nXYZ,10\n"
MEMBERS = b"business_unit,venue,mpid\nBU2,NORTH,0012\nBU2,SOUTH,TWOS\n"
BY = {"author": "operator"}


@pytest.fixture
def file(engine, tmp_path, starter):
    """The starter file, applied as version 1."""
    path = tmp_path / "hub.toml"
    path.write_text(starter)
    assert apply_file_if_changed(engine, path, **BY) == 1
    return path


def latest(engine):
    return load_config(engine)[1]


def edit(engine, old, new):
    version, toml = current_text(engine)
    assert old in toml
    return apply_text(engine, toml.replace(old, new), expected_version=version, **BY)


def rows(engine, query):
    with engine.connect() as connection:
        return connection.execute(text(query)).all()


def test_what_is_loaded_is_what_was_applied(engine, document):
    with pytest.raises(NoSuchVersion, match="config apply"):
        load_config(engine)
    document["business_units"]["IDLE"] = {}
    document["schedule"] = {"opens": "9:30", "closes": "16:00:30", "holidays": ["2030-12-25"]}
    document["instruments"]["FRAC"] = {"quantity_step": Decimal("0.000000000001")}
    document["venues"]["NORTH"]["options"]["reconnect_s"] = Decimal("0.25")
    assert apply_document(engine, document, **BY) == 1
    assert load_config(engine) == (1, parse_config(document))
    assert preview_text(engine, current_text(engine)[1]) == ""


def test_change_has_an_author_a_diff_and_an_audit_row(engine, file, document):
    document["tiers"]["ping"] = [["SOUTH"]]
    assert apply_document(engine, document, author="admin", comment="dark\x00pool") == 2
    assert apply_document(engine, document, **BY) == 2
    assert version_diff(engine, 2) == '- tiers.ping = [["NORTH"]]\n+ tiers.ping = [["SOUTH"]]\n'
    assert [(v.version, v.author, v.comment) for v in history(engine)] == [
        (2, "admin", "dark pool"),
        (1, "operator", "from hub.toml"),
    ]
    assert rows(engine, "SELECT author, action, target, detail FROM audit ORDER BY id")[1:] == [
        ("admin", "config apply", "version 2", "dark pool (tiers.ping)")
    ]


def test_of_editors_who_read_one_version_only_one_wins(engine, file, starter):
    def save(size):
        try:
            return apply_text(engine, starter.replace("5000", size), expected_version=1, **BY)
        except StaleVersion:
            return 0

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(save, "1234")) == [0, 0, 0, 2]


def test_rollback_restores_the_reference_data_too(engine, file):
    first = latest(engine)
    import_refdata(engine, "instruments", SYMBOLS, replace=True, **BY)
    edit(engine, "5000", "6000")
    assert rollback(engine, 1, **BY) == 4
    assert latest(engine) == first
    with pytest.raises(NoSuchVersion):
        rollback(engine, 10**30, **BY)


def test_rollback_takes_as_long_a_comment_as_any_change(engine, file):
    edit(engine, "5000", "6000")
    with pytest.raises(HubError, match="longer than 1000"):
        rollback(engine, 1, comment="x" * 1001, **BY)
    assert rollback(engine, 1, comment="x" * 1000, **BY) == 3
    assert rollback(engine, 2, **BY) == 4
    comments = [each.comment for each in history(engine, 2)]
    assert comments == ["back to version 2", f"back to version 1: {'x' * 1000}"]


def test_unchanged_file_does_not_undo_later_changes(engine, file, starter, tmp_path):
    other = tmp_path / "other.toml"
    other.write_text(starter.replace("5000", "6000"))
    assert apply_file(engine, other, Draft.from_file(other), **BY) == 2
    file.write_text(f"# only a remark\n{starter}", encoding="utf-16")
    assert apply_file_if_changed(engine, file, **BY) == 2

    file.write_text(starter.replace("5000", "7000"))
    assert apply_file(engine, file, Draft.from_file(file), **BY) == 3
    assert edit(engine, "7000", "8000") == 4
    assert apply_file_if_changed(engine, file, **BY) == 4


def test_changed_file_keeps_imports_and_drops_what_it_no_longer_names(engine, file, starter):
    import_refdata(engine, "instruments", SYMBOLS, **BY)
    import_refdata(engine, "entitlements", MEMBERS, **BY)
    assert "XYZ" not in current_text(engine)[1]
    changed = starter.replace("instruments.ABC", "instruments.DEF")
    assert "kept: instruments (2), entitlements (2)" in preview_text(engine, changed)
    file.write_text(changed)
    apply_file_if_changed(engine, file, **BY)
    assert set(latest(engine).instruments) == {"DEF", "NA", "XYZ"}
    assert latest(engine).business_units["BU2"].mpids == {"NORTH": "0012", "SOUTH": "TWOS"}


def test_latest_change_to_an_entry_wins(engine, file, document):
    import_refdata(engine, "instruments", b"symbol,round_lot,partition\nABC,10,2", **BY)
    import_refdata(engine, "instruments", b"symbol,round_lot\nABC,20", **BY)
    abc = latest(engine).instruments["ABC"]
    assert (abc.round_lot, abc.partition) == (20, 2)
    apply_document(engine, document, **BY)
    assert latest(engine).instruments["ABC"].round_lot == 100


def test_removed_venue_takes_its_imported_entitlements(engine, file, document):
    import_refdata(engine, "entitlements", MEMBERS + b"BU1,SOUTH,MEMS", replace=True, **BY)
    del document["venues"]["SOUTH"], document["tiers"], document["business_units"]
    version = apply_document(engine, document, **BY)
    assert '- business_units.BU2.mpids.SOUTH = "TWOS"' in version_diff(engine, version)
    assert {n: u.mpids for n, u in latest(engine).business_units.items()} == {
        "BU2": {"NORTH": "0012"}
    }


def test_preview_and_refusal_change_nothing(engine, file, monkeypatch):
    preview = preview_import(engine, "instruments", SYMBOLS, replace=True)
    assert preview.startswith("# instruments: 2 added, 1 removed\n+ instruments.NA = ")
    with pytest.raises(ConfigError, match="row 4"):
        import_refdata(engine, "instruments", SYMBOLS + b"B,x", **BY)
    monkeypatch.setitem(refdata.MAX_ENTRIES, refdata.Kind.INSTRUMENTS, 2)
    with pytest.raises(ConfigError, match="there would be 3; the limit is 2"):
        import_refdata(engine, "instruments", SYMBOLS, **BY)
    assert load_config(engine)[0] == 1


RAISES_ON_ITS_OPTIONS = """
from sor_paper import Paper

class West(Paper):
    class Options(Paper.Options):
        def model_post_init(self, _):
            raise RuntimeError("no licence")
"""


@pytest.mark.parametrize(
    "code", ["raise RuntimeError('no licence')", RAISES_ON_ITS_OPTIONS], ids=["load", "options"]
)
def test_broken_plugin_is_a_fault_but_does_not_stop_a_start(
    engine, tmp_path, starter, monkeypatch, code
):
    (tmp_path / "broken.py").write_text(code)
    monkeypatch.setenv("SOR_PLUGIN_PATH", str(tmp_path))
    path = tmp_path / "hub.toml"
    path.write_text(f'{starter}[venues.WEST]\nplugin = "broken.py:West"')
    with pytest.raises(ConfigError, match=r"venues\.WEST\.plugin.*no licence"):
        apply_file(engine, path, Draft.from_file(path), **BY)
    with capture_logs() as logs:
        assert apply_file_if_changed(engine, path, **BY) == 1
    assert [(entry["log_level"], entry["venue"]) for entry in logs] == [("warning", "WEST")]
    assert "WEST" in latest(engine).venues


def test_change_of_tier_neither_stores_nor_reads_reference_data(engine, file, monkeypatch):
    symbols = "symbol\n" + "".join(f"S{n}\n" for n in range(1200))
    members = "business_unit,venue,mpid\n" + "".join(
        f"B{n},{venue},M{n}\n" for n in range(600) for venue in ("NORTH", "SOUTH")
    )
    import_refdata(engine, "instruments", symbols.encode(), **BY)
    import_refdata(engine, "entitlements", f"{members}A,NORTH,M".encode(), **BY)
    before, stored = latest(engine), rows(engine, "SELECT count(*) FROM reference_data")
    assert len(before.instruments) == 1201
    assert before.instruments["S1"] is before.instruments["S1199"]
    assert all(len(before.business_units[f"B{n}"].mpids) == 2 for n in range(600))
    version, toml = current_text(engine)

    with monkeypatch.context() as patch:
        for module in (loading, storage):
            patch.setattr(module, "read_packed", lambda *_: pytest.fail("read it again"))
        toml = toml.replace('ping = [["NORTH"]]', 'ping = [["SOUTH"]]')
        apply_text(engine, toml, expected_version=version, **BY)
        after = latest(engine)
    assert after.tiers["ping"] == (("SOUTH",),)
    assert after.instruments is before.instruments
    assert rows(engine, "SELECT count(*) FROM reference_data") == stored

    import_refdata(engine, "entitlements", b"business_unit,venue,mpid\nB1,NORTH,NEW", **BY)
    assert latest(engine).business_units["B2"] is before.business_units["B2"]
    assert before.business_units["B1"].mpids["NORTH"] == "M1"
