"""FIX on the wire: the codec, sessions on QuickFIX, the acceptor and the upstream messages."""
