"""The message browser's queries. Messages are stored by the batch, with no index of their own."""
