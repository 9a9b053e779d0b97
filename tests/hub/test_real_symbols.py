"""Nasdaq's symbol file, from its import to a venue's socket."""

from tests.core.test_symbols import LISTED, needs_the_list, suffixed_listings
from tests.support.fix_peer import Engine
from tests.support.hub_process import hub_config, venue_settings
from tests.support.pairs import take_over


@needs_the_list
def test_every_suffixed_listing_trades_at_a_cqs_venue_across_a_failover(start_hub, alpha):
    cqs = suffixed_listings()
    config = hub_config({"ALPHA": venue_settings(alpha.port, symbology="cqs")})
    config["hub"]["symbology"] = "nasdaq"
    hot = start_hub(config)
    warm = start_hub(role=None)
    assert hot.run("refdata", "import", "instruments", str(LISTED)).returncode == 0
    warm.wait_for("is warm")
    hot.apply(config)  # this changes nothing, and waits until both run the import
    with Engine(hot.fix_port) as engine:
        for symbols in (list(cqs)[:253], list(cqs)[253:]):
            engine.wait_open()
            orders = [engine.order(symbol=symbol) for symbol in symbols]
            finals = map(engine.final, orders)
            assert [(each[150], each[55]) for each in finals] == [("F", s) for s in symbols]
            if hot.process.poll() is None:
                assert hot.stop() == 0
                take_over(warm, engine)
    assert len(alpha.slices) == 506
    assert [(each[55], each.get(65)) for each in alpha.slices] == [(s, None) for s in cqs.values()]


def test_a_plugin_built_on_generic_fix_never_sends_one_instrument_as_another(
    start_hub, alpha, tmp_path, monkeypatch
):
    source = "from sor_generic_fix import GenericFix\nclass Mine(GenericFix): pass\n"
    (tmp_path / "mine.py").write_text(source)
    config = hub_config({"ALPHA": venue_settings(alpha.port, plugin="mine.py:Mine")})
    config["instruments"] |= {"AGM.A": {}, "AGM-A": {}}
    monkeypatch.setenv("SOR_PLUGIN_PATH", str(tmp_path))
    hub = start_hub(config)
    hub.wait_for_venues("ALPHA")
    with Engine(hub.fix_port) as engine:
        assert engine.final(engine.order(symbol="AGM.A"))[14] == "100"
        assert engine.final(engine.order(symbol="AGM-A"))[14] == "0"
        config["instruments"]["ABC1"] = {}
        hub.apply(config)
        assert engine.final(engine.order(symbol="ABC1"))[14] == "0"
    assert [(each[55], each[65]) for each in alpha.messages if each[35] == "D"] == [("AGM", "A")]
