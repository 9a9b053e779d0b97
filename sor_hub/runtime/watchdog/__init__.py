"""Ending a frozen hub from outside, so that its sockets close and its peers let its rival in."""
