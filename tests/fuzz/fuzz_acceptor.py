"""Fuzz what a stranger can reach: the PROXY header, the first message and the Logon's checks.

pip install atheris
python -m tests.fuzz.fuzz_acceptor -max_total_time=600
"""

from contextlib import suppress
from functools import cache
from ipaddress import ip_address

from tests.fuzz.fix_bench import Bench, framed, run

LOGON = b"35=A|34=1|49=ME1|56=SOR|52=NOW|98=0|108=30|141=Y|789=1|95=3|96=a|b|554=secret|"
SEEDS = [
    LOGON,
    b"PROXY TCP4 10.1.2.3 10.0.0.1 5000 9878\r\n",
    b"PROXY TCP6 ::ffff:10.1.2.3 ::1 5000 9878\r\n",
    b"\r\n\r\n\x00\r\nQUIT\n\x21\x11\x00\x0c" + bytes(12),
    b"\r\n\r\n\x00\r\nQUIT\n\x21\x21\x00\x24" + bytes(36),
    framed(LOGON),
]


@cache
def _session():
    return Bench().session


def check_proxy_header(data):
    from sor_hub.fix.transport import proxy

    header = b""
    with suppress(ValueError):
        while wanted := proxy.bytes_wanted(header):
            assert wanted > 0
            assert len(header) + wanted <= proxy.MAX_HEADER_BYTES
            if len(data) == len(header):
                return
            header = data[: len(header) + wanted]
        assert header.startswith((b"PROXY ", b"\r\n\r\n\x00\r\nQUIT\n"))
        proxy.source(header)


def check_greeting(data):
    """Only a Refusal is raised, and a Logon that is admitted is one that the session takes."""
    from sor_hub.fix.transport.admission import Greeting, Refusal, admit

    greeting, middle = Greeting(), len(data) // 2
    try:
        logon = greeting.feed(data[:middle]) or greeting.feed(data[middle:])
        if logon is None:
            return
        admit(logon, ip_address("127.0.0.1"), None, {"ME1": _session()}.get)
    except Refusal as refusal:
        assert "\n" not in str(refusal)
        return
    assert (logon["35"], logon["49"], logon["56"]) == ("A", "ME1", "SOR")
    bench = Bench()
    bench.play([bytes(greeting.received)])
    assert b"\x0135=A\x01" in bench.written


def check(data):
    check_proxy_header(data)
    check_greeting(data)
    check_greeting(framed(data))


if __name__ == "__main__":
    run(check, SEEDS)
