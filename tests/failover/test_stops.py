"""A stop holds on a pair that was down, new or frozen when it was given, with real processes."""

import signal

from sor_hub.pipeline.replay import replay_stored
from sor_hub.store.commands import hot_pairs, issue_command
from tests.support.fix_peer import Engine
from tests.support.hub_process import hub_config
from tests.support.pairs import take_over
from tests.support.waiting import wait_until


def test_a_stop_holds_from_the_first_order_of_a_pair_that_missed_it(start_hub, engine):
    paper = {"plugin": "paper", "sla_ms": 1000, "timeout_ms": 10_000}
    paper["options"] = {"without_quote": "fill"}
    config = hub_config({"PAPER": paper}, instruments={"ABC": {}, "XYZ": {"partition": 2}})
    config["sessions"]["ME2"]["partitions"] = [2]
    one = start_hub(config)

    def give(*command):
        return issue_command(engine, *command, "a test", "operator", timeout_s=30)

    def hot():
        with engine.connect() as connection:
            return hot_pairs(connection)

    def refusal(**terms):
        return me2.final(me2.order(**terms)).get(20010)

    wait_until(lambda: hot() == [1], "pair 1 to be seen")
    give("service", "ping", "close")
    two = start_hub(env={"SOR_PARTITIONS": "2"})
    with Engine(two.fix_port, "ME2", symbol="XYZ") as me2:
        me2.wait_open()
        assert (refusal(tags={20001: "P"}), refusal()) == ("service_closed", None)

        two.process.send_signal(signal.SIGSTOP)
        one.query("UPDATE leases SET expires_at = now() WHERE pair = 2")
        assert give("kill_switch", "BU2", "engage").waiting == (2,)
        sent_to_the_frozen = me2.order(business_unit="BU2")
        two.process.send_signal(signal.SIGCONT)
        take_over(two, me2, times=2)
        assert me2.final(sent_to_the_frozen)[20010] == "kill_switch"

        two.stop()
        assert give("kill_switch", "", "engage").waiting == (2,)
        assert give("venue", "PAPER", "close").waiting == (2,)
        assert "engage that waited for it is withdrawn" in give("kill_switch", "", "lift").text
        assert give("kill_switch", "BU2", "lift").not_told == (2,)
        take_over(two.start(), me2)
        assert (refusal(), refusal(business_unit="BU2")) == ("no_venue", "kill_switch")

    had = one.query("SELECT target, state FROM commands WHERE pair = 2 ORDER BY id")
    assert had == [("ping", "applied"), ("BU2", "applied"), ("", "withdrawn"), ("PAPER", "applied")]
    assert replay_stored(engine, 2).difference is None
