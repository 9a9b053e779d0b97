"""One FIX session: logon, sequence numbers, gaps, resends and logout."""
