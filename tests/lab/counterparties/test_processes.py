"""A signal stops the demo, a drill or a benchmark, wherever it finds them."""

import asyncio
import signal
import socket

import pytest
import uvloop

from sor_hub.lab.counterparties.processes import Stopped, cleanup_stack


def terminate():
    signal.raise_signal(signal.SIGTERM)


async def terminate_while_reading():
    class Reader(asyncio.Protocol):
        def data_received(self, data):
            terminate()

    ours, theirs = socket.socketpair()
    with theirs:
        transport, _ = await asyncio.get_running_loop().create_connection(Reader, sock=ours)
        try:
            theirs.send(b"x")
            await asyncio.wait_for(asyncio.Event().wait(), 30)
        finally:
            transport.abort()


@pytest.mark.parametrize("work", [terminate, lambda: uvloop.run(terminate_while_reading())])
def test_a_signal_unwinds_the_stack_and_a_second_does_not_cut_that_short(work):
    cleaned = []
    with pytest.raises(Stopped), cleanup_stack() as stack:
        stack.callback(lambda: (terminate(), cleaned.append(True)))
        work()
    assert cleaned
