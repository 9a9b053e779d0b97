import os
import subprocess
import sys

import pytest

import sor_hub.plugin
from sor_hub.model.ids import slice_id, split_id
from sor_hub.plugin import SliceId, read_slice_id
from sor_hub.venues.loader import PluginError, load_plugin, option_faults
from tests.support.venues import CROSS, ID

SOURCE = """from sor_hub.plugin import *
class Mine(VenuePlugin):
    edition = 1
    def send(self, request): return False
"""


def test_a_changed_file_is_loaded_afresh_and_an_unchanged_one_is_not(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(SOURCE)
    path = f"{tmp_path / 'absent'}{os.pathsep}{tmp_path}"
    first, stamp = load_plugin("mine.py:Mine", path), file.stat()
    assert load_plugin("mine.py:Mine", path) is first
    file.write_text(SOURCE.replace("= 1", "= 2"))
    os.utime(file, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert load_plugin("mine.py:Mine", path).edition == 2


@pytest.mark.parametrize("name", ["../evil.py", "{outside}/evil.py", "link.py", "linked/evil.py"])
def test_no_file_outside_the_plugin_path_is_run(tmp_path, name):
    inside, ran = tmp_path / "plugins", tmp_path / "ran"
    inside.mkdir()
    (tmp_path / "evil.py").write_text(f"open({str(ran)!r}, 'w').close()\n{SOURCE}")
    (inside / "link.py").symlink_to(tmp_path / "evil.py")
    (inside / "linked").symlink_to(tmp_path)
    with pytest.raises(PluginError, match="stays in SOR_PLUGIN_PATH"):
        load_plugin(f"{name.format(outside=tmp_path)}:Mine", str(inside))
    assert not ran.exists()


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def (", "SyntaxError"),
        ("import no_such_module", "no_such_module"),
        ("raise SystemExit(3)", "SystemExit: 3"),
        ("", "defines no class Mine"),
        ("class Mine: pass", "not a subclass"),
        (SOURCE.replace("def send", "def sned"), "does not define send"),
        (SOURCE.replace("def send", "async def send"), "must define send with def, not async"),
        (SOURCE.replace("edition = 1", "async def stop(self): pass"), "must define stop with def"),
        (SOURCE.replace("edition = 1", "Options = dict"), "must subclass VenueOptions"),
    ],
)
def test_a_plugin_that_cannot_load_says_why(tmp_path, source, words):
    (tmp_path / "mine.py").write_text(source)
    ((place, text),) = option_faults("mine.py:Mine", {}, str(tmp_path))
    assert place == ()
    assert words in text


@pytest.mark.parametrize(
    ("plugin", "words"),
    [
        ("generic-fix", "did you mean 'generic_fix'"),
        ("mine.py:Mine", "SOR_PLUGIN_PATH is not set"),
        ("mine.py", "file.py:Class"),
        ("os:system", "file.py:Class"),
    ],
)
def test_a_wrong_name_says_what_is_wanted(plugin, words):
    with pytest.raises(PluginError, match=words):
        load_plugin(plugin, None)


def test_every_fault_in_the_options_has_its_place():
    faults = option_faults("generic_fix", {"port": 0, "extra_tags": {"9303": ""}}, None)
    assert [place for place, _ in faults] == [("host",), ("port",), ("extra_tags", "9303")]


def test_checking_options_loads_nothing_heavy():
    script = """import sys
from sor_hub.venues.loader import option_faults
assert option_faults("generic_fix", {}, None) and not option_faults("paper", {}, None)
print(sorted({"quickfix", "sqlalchemy", "psycopg", "redis", "uvloop"} & set(sys.modules)))"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_a_plugin_reads_ids_as_the_core_does():
    ids = {ID: "slice", CROSS.buyer_id: "buyer", CROSS.seller_id: "seller", f"{ID}C9": "cancel"}
    for text, role in ids.items():
        assert read_slice_id(text) == SliceId(slice_id(*split_id(text, "S")), role)
    assert [read_slice_id(text) for text in ("", "1A1", f"{ID}Z")] == [None] * 3


def test_the_public_interface_only_grows():
    published = """Accepted Allocate AllocationAction AllocationAnswered Book BreakFill Busted
    CancelSlice Corrected Ended Execution Filled FixMessage FixOptions FixValue FixVenuePlugin
    HEADER_TAGS QuerySlice Rejected SESSION_TAGS Share Side SliceId SliceOrder Unreadable VenueHost
    VenueOptions VenuePlugin VenueReport VenueRequest decimal_text read_slice_id transact_time"""
    assert set(published.split()) <= set(sor_hub.plugin.__all__) <= set(vars(sor_hub.plugin))
