"""A real hub under a memory cap and a descriptor limit, while a good session trades."""

import resource
import socket
import ssl
from contextlib import ExitStack, suppress

import psutil
import pytest
import trustme

from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import wait_until

HEADROOM_BYTES = 200 * 1024 * 1024


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux to limit a process")
def test_a_good_session_trades_through_every_abuse(start_hub, tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(tls)
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 20_000), most))

    with ExitStack() as stack:
        venue = stack.enter_context(Venue())
        config = hub_config({"ALPHA": venue_settings(venue.port)})
        config["sessions"] |= {"BIG": {}, "DEAF": {}}
        hub = start_hub(config, env={"SOR_FIX_TLS_CERT": str(tmp_path / "pem")})
        hub.wait_for_venues("ALPHA")
        good = stack.enter_context(Engine(hub.fix_port, tls=tls))

        def trades(engine=good):
            return engine.final(engine.order())[150] == "F"

        def connect(secure=False):
            sock = socket.create_connection(("127.0.0.1", hub.fix_port), 60)
            return stack.enter_context(
                tls.wrap_socket(sock, server_hostname="localhost") if secure else sock
            )

        def is_cut_off(sock, chunks):
            with suppress(ConnectionError, ssl.SSLError):
                for number, chunk in enumerate(chunks):
                    sock.sendall(chunk)
                    assert number % 100 or trades()
                return False
            return True

        assert trades()
        cap = psutil.Process(hub.process.pid).memory_info().data + HEADROOM_BYTES
        resource.prlimit(hub.process.pid, resource.RLIMIT_DATA, (cap, cap))
        resource.prlimit(hub.process.pid, resource.RLIMIT_NOFILE, (512, 512))

        logon = {98: 0, 108: 30}
        announcement = b"8=FIX.4.4\x019=900000000\x0135=D\x0158="
        for greeting in (b"", Engine(0, "BIG").prepare("A", logon)):
            assert is_cut_off(connect(True), [greeting + announcement, *[b"x" * 10**6] * 900])

        connect(True).sendall(Engine(0, "ME2").prepare("A", logon)[:30])
        for number in range(1100):
            connect()
            assert number % 200 or trades()
        for _ in range(300):
            connect().sendall(b"\x16\x03\x01\x02\x00\x01")  # the start of a TLS handshake
        with Engine(hub.fix_port, "ME2", tls=tls) as newcomer:
            assert trades(newcomer)

        deaf, sock = Engine(0, "DEAF"), connect(True)
        sock.sendall(deaf.prepare("A", logon))
        assert is_cut_off(sock, (deaf.prepare("1", {112: "x" * 50_000}) for _ in range(2000)))

        assert trades()
        assert len(good.find("A")) == 1
        wait_until(lambda: "bytes unread" in (hub.data_dir / "logs" / "hub.log").read_text())
        assert "Traceback" not in hub.output
