"""PostgreSQL: tables, the batch writer, the lease and queries."""
