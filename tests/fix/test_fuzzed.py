"""The fuzzers' checks, on their seeds with a few seeded edits."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sor_hub.fix.codec import checksum
from tests.fuzz import fuzz_acceptor as fuzz_acceptor
from tests.fuzz import fuzz_codec

WORDS = [
    b"",
    b"|",
    b"=",
    b"\n",
    b"\x00",
    b"\xff",
    b"0",
    b"9" * 30,
    b"x" * 300,
    b"|34=1|",
    b"|43=Y|",
]
EDITS = st.tuples(st.integers(0, 250), st.integers(0, 6), st.sampled_from(WORDS) | st.binary())


@pytest.mark.parametrize("fuzzer", [fuzz_codec, fuzz_acceptor], ids=["codec", "acceptor"])
@settings(max_examples=300)
@given(seed=st.integers(0, 29), edits=st.lists(EDITS, max_size=3))
def test_no_input_breaks_a_parser(fuzzer, seed, edits):
    data = fuzzer.SEEDS[seed % len(fuzzer.SEEDS)]
    for place, length, insert in edits:
        place %= len(data) + 1
        data = data[:place] + insert + data[place + length :]
    fuzzer.check(data)


@pytest.mark.parametrize("seed", range(len(fuzz_codec.SEEDS)))
def test_no_missing_field_breaks_the_reader(seed):
    fields = fuzz_codec.SEEDS[seed].split(b"|")
    for gone in range(len(fields)):
        fuzz_codec.check_script(b"|".join(fields[:gone] + fields[gone + 1 :]), venue=False)


@given(st.binary(max_size=20), st.integers(0, 400))
def test_the_checksum_is_the_sum_of_the_bytes(data, padding):
    data += b"\xff" * padding
    assert checksum(data) == sum(data) % 256
