#!/bin/sh
# Copies the primary if the volume is empty, and then runs PostgreSQL with the arguments given.
set -eu

if [ ! -e "$PGDATA/PG_VERSION" ]; then
    # Made aside, so that half a copy is never taken for a database.
    rm -rf "$PGDATA.new"
    PGPASSWORD=$REPLICATION_PASSWORD pg_basebackup --dbname="$PRIMARY_URL" \
        --pgdata="$PGDATA.new" --slot=standby --checkpoint=fast --write-recovery-conf
    # Once promoted it has no standby of its own, and must not wait for one.
    echo "synchronous_standby_names = ''" >>"$PGDATA.new/postgresql.auto.conf"
    mv -T "$PGDATA.new" "$PGDATA"
fi
exec postgres "$@"
