#!/bin/sh
# Runs PostgreSQL, with the arguments given, as the primary's standby. It copies the primary first if
# the volume is empty, or if the primary has given up keeping the log that this copy needs.
# With the one argument `check`, it is the health check.
set -eu

# Outlives an interrupted copy, by which time the slot no longer shows why one is needed.
BEHIND=$PGDATA.behind

ask_primary() {
    PGPASSWORD=$REPLICATION_PASSWORD PGCONNECT_TIMEOUT=2 psql --dbname="$PRIMARY_URL" \
        --no-psqlrc --no-align --tuples-only --command="$1"
}

promoted() {
    [ ! -e "$PGDATA/standby.signal" ]
}

# This copy may be the last one. So it is given up only to the cluster that it was made from, and
# only on that cluster's word that it has moved on.
left_behind() {
    ! promoted || return 1
    own=$(LC_ALL=C pg_controldata | sed -n 's/^Database system identifier: *//p')
    [ "$(ask_primary 'SELECT system_identifier FROM pg_control_system()')" = "$own" ] || return 1
    [ -e "$BEHIND" ] || [ "$(ask_primary "SELECT wal_status FROM pg_replication_slots
        WHERE slot_name = 'standby'")" = lost ]
}

copy_primary() {
    # A slot that has passed its cap is of no more use. One that another standby holds is not dropped.
    ask_primary "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots
        WHERE slot_name = 'standby'" >/dev/null
    # Made aside, so that half a copy is never taken for a database.
    rm -rf "$PGDATA.new"
    PGPASSWORD=$REPLICATION_PASSWORD pg_basebackup --dbname="$PRIMARY_URL" --pgdata="$PGDATA.new" \
        --create-slot --slot=standby --checkpoint=fast --write-recovery-conf
    # Once promoted it has no standby of its own, and must not wait for one.
    echo "synchronous_standby_names = ''" >>"$PGDATA.new/postgresql.auto.conf"
    rm -rf "$PGDATA.old"
    [ ! -e "$PGDATA/PG_VERSION" ] || mv -T "$PGDATA" "$PGDATA.old"
    mv -T "$PGDATA.new" "$PGDATA"
    rm -rf "$BEHIND" "$PGDATA.old"
}

if [ "$*" = check ]; then
    pg_isready --host=127.0.0.1
    promoted || [ "$(ask_primary "SELECT active AND wal_status <> 'lost' FROM pg_replication_slots
        WHERE slot_name = 'standby'")" = t ]
    exit
fi

if [ ! -e "$PGDATA/PG_VERSION" ]; then
    copy_primary
elif left_behind; then
    echo "The standby has fallen behind its slot's cap, and copies the primary again." >&2
    touch "$BEHIND"
    copy_primary
fi

# A standby that falls behind while it runs is stopped, so that its restart makes the copy.
(
    while sleep 2 && kill -0 $$ && ! promoted; do
        if left_behind; then
            kill -INT $$
            break
        fi
    done 2>/dev/null
    exit 0 # PostgreSQL would take any other end of a child of its own for a crash
) &
exec postgres "$@"
