"""`sor-hub feed`: from FIX market data sessions to the quote channel."""
