"""The journal's format: a batch's inputs, and its outputs, each as a MessagePack array."""

import struct

import msgspec

from sor_hub.core.effects import Effects
from sor_hub.model.events import BookSeen, Event
from sor_hub.model.outputs import UpstreamOutput, VenueOutput

encode = msgspec.msgpack.Encoder().encode
decode_inputs = msgspec.msgpack.Decoder(list[Event | BookSeen]).decode
decode_outputs = msgspec.msgpack.Decoder(list[UpstreamOutput | VenueOutput]).decode


def join_inputs(entries: list[bytes]) -> bytes:
    """Join encoded entries into an array. They were encoded before the core could change them."""
    return struct.pack(">BI", 0xDD, len(entries)) + b"".join(entries)


def encode_outputs(effects: Effects) -> bytes:
    return encode([*effects.upstream, *effects.to_venues])
