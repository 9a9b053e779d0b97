"""Which venue gets how much: filters, slicing and the routing policies."""
