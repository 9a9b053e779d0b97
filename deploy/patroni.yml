# Patroni, for three PostgreSQL servers that fail over by themselves and lose no confirmed commit.
# Every server uses this file. Its name, addresses and passwords come from the PATRONI_ variables
# that docs/reference/deployment.md lists, without which it listens on loopback only.
scope: sor-hub

etcd3:
  hosts: 127.0.0.1:2379

restapi:
  listen: 127.0.0.1:8008
  authentication:
    username: patroni

# This section is read once, when the cluster is made. After that, use `patronictl edit-config`.
bootstrap:
  initdb:
    - encoding: UTF8
    - locale: C
    - data-checksums # pg_rewind needs them.
  dcs:
    # Only a standby that has every confirmed commit is promoted.
    synchronous_mode: true
    # A primary with no standby confirms nothing. Otherwise it would trade on alone, and the trades
    # would go with its disk.
    synchronous_mode_strict: true
    synchronous_node_count: 1
    # A lost machine is noticed when its leader key expires, and 20 s is the least that Patroni
    # allows. `loop_wait` and twice `retry_timeout` must fit within it.
    ttl: 20
    loop_wait: 2
    retry_timeout: 8
    # Promote a standby at once when PostgreSQL crashes, since crash recovery may take minutes.
    primary_start_timeout: 0
    # Losing etcd does not stop trading, as long as the primary can reach every other member.
    failsafe_mode: true
    postgresql:
      use_pg_rewind: true
      use_slots: true
      pg_hba:
        - host sor_hub sor_hub all scram-sha-256
        - host all postgres samenet scram-sha-256
        - host replication replicator samenet scram-sha-256
      parameters:
        synchronous_commit: "on"
        max_connections: 200
        max_locks_per_transaction: 256
        shared_buffers: 256MB
        max_wal_size: 2GB
        max_slot_wal_keep_size: 16GB

postgresql:
  listen: 127.0.0.1:5432
  data_dir: /var/lib/postgresql/sor-hub
  authentication:
    superuser:
      username: postgres
    replication:
      username: replicator
  parameters:
    unix_socket_directories: ""
