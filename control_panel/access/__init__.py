"""Who may do what: accounts, the guard on every request, and the limit on signing in."""
