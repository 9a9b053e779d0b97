"""FIX on the wire: the codec, sessions on QuickFIX, the door and the upstream messages."""
