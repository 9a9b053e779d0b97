#!/bin/sh
# The PostgreSQL image runs this once, on an empty volume.
set -e

psql --username=postgres --no-psqlrc --quiet --set=ON_ERROR_STOP=1 <<'SQL'
\getenv hub HUB_DATABASE_PASSWORD
\getenv replicator REPLICATION_PASSWORD
CREATE ROLE sor_hub LOGIN PASSWORD :'hub';
CREATE DATABASE sor_hub OWNER sor_hub;
CREATE ROLE replicator LOGIN REPLICATION PASSWORD :'replicator';
ALTER SYSTEM SET max_slot_wal_keep_size = '16GB';
ALTER SYSTEM SET shared_buffers = '256MB';
ALTER SYSTEM SET max_wal_size = '2GB';
ALTER SYSTEM SET max_locks_per_transaction = 256;
-- Not on the command line, where an operator could not lift it without a restart.
ALTER SYSTEM SET synchronous_standby_names = 'standby';
SQL
echo 'host replication replicator all scram-sha-256' >>"$PGDATA/pg_hba.conf"
