# A pair with all that it needs, on one machine. See docs/reference/deployment.md.
name: sor-hub

x-product: &product
  build:
    context: .
    args: { QUICKFIX: "${QUICKFIX:-official}", SOR_COMPILE: "${SOR_COMPILE:-0}" }
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-services: &services
  SOR_DATABASE_URL: postgresql://sor_hub@db-primary:5432,db-standby:5432/sor_hub
  PGPASSWORD: ${HUB_DATABASE_PASSWORD:?}
  SOR_REDIS_URL: redis://:${REDIS_PASSWORD:?}@redis:6379

x-hub-settings: &hub-settings
  <<: *services
  SOR_FIX_HOST: 0.0.0.0
  SOR_FIX_PORT: "9878"
  SOR_FIX_PROXIES: 172.29.71.10
  SOR_METRICS_HOST: 0.0.0.0
  SOR_METRICS_PORT: "9100"
  SOR_ARCHIVE_DIR: /var/lib/sor-hub/archive
  SOR_SMTP_URL: ${SOR_SMTP_URL:-}
  ME1_PASSWORD: ${ME1_PASSWORD:?}

x-hub: &hub
  <<: *product
  # The two share a volume for the archive's sake. Each has a data directory of its own in it.
  volumes: ["hubs:/var/lib/sor-hub"]
  stop_grace_period: 45s # a planned stop may drain for 30 s
  depends_on:
    migrate: { condition: service_completed_successfully }

x-database: &database
  image: postgres:18
  restart: unless-stopped
  shm_size: 256mb
  stop_grace_period: 60s
  healthcheck: &database-health
    test: [CMD, pg_isready, --host=127.0.0.1]
    interval: 2s
    start_period: 10m

services:
  db-primary:
    <<: *database
    command: [postgres, --listen_addresses=0.0.0.0]
    environment:
      PGDATA: /var/lib/postgresql/cluster
      PGPORT: "5432"
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
      HUB_DATABASE_PASSWORD: ${HUB_DATABASE_PASSWORD:?}
      REPLICATION_PASSWORD: ${REPLICATION_PASSWORD:?}
    volumes:
      - db-primary:/var/lib/postgresql
      - ./deploy/primary.sh:/docker-entrypoint-initdb.d/primary.sh:ro

  db-standby:
    <<: *database
    user: postgres
    command: [sh, /deploy/standby.sh, --listen_addresses=0.0.0.0]
    healthcheck:
      <<: *database-health
      test: [CMD, sh, /deploy/standby.sh, check]
    environment:
      PGDATA: /var/lib/postgresql/cluster
      PGPORT: "5432"
      PRIMARY_URL: postgresql://replicator@db-primary:5432/postgres?application_name=standby
      REPLICATION_PASSWORD: ${REPLICATION_PASSWORD:?}
    volumes:
      - db-standby:/var/lib/postgresql
      - ./deploy/standby.sh:/deploy/standby.sh:ro
    depends_on:
      db-primary: { condition: service_healthy }

  redis:
    image: redis:8
    restart: unless-stopped
    user: redis
    command:
      [redis-server, --bind, 0.0.0.0, --port, "6379", --save, "", --requirepass, "${REDIS_PASSWORD:?}"]

  migrate:
    <<: *product
    restart: "no"
    command: [sh, /deploy/migrate.sh, /deploy/hub.toml]
    environment: *services
    healthcheck: { disable: true }
    volumes:
      - ./deploy/migrate.sh:/deploy/migrate.sh:ro
      - ./deploy/hub.toml:/deploy/hub.toml:ro
    depends_on:
      db-standby: { condition: service_healthy }

  hub-a:
    <<: *hub
    command: [sor-hub, hub, --data-dir, /var/lib/sor-hub/a]
    environment:
      <<: *hub-settings
      SOR_INSTANCE: hub-a
    networks:
      default: { ipv4_address: 172.29.71.11 }

  hub-b:
    <<: *hub
    command: [sor-hub, hub, --data-dir, /var/lib/sor-hub/b]
    environment:
      <<: *hub-settings
      SOR_INSTANCE: hub-b
    networks:
      default: { ipv4_address: 172.29.71.12 }

  haproxy:
    image: haproxy:3.2
    restart: unless-stopped
    command: [haproxy, -f, /deploy/haproxy.cfg]
    volumes: ["./deploy/haproxy.cfg:/deploy/haproxy.cfg:ro"]
    ports: ["127.0.0.1:9878:9878"]
    networks:
      default: { ipv4_address: 172.29.71.10 }

  web:
    <<: *product
    command: [sor-hub, web]
    environment:
      <<: *services
      SOR_HTTP_HOST: 0.0.0.0
      SOR_HTTP_PORT: "8080"
      SOR_ADMIN_TOKEN: ${SOR_ADMIN_TOKEN:?}
      SOR_ARCHIVE_DIR: /var/lib/sor-hub/archive
    # Operators run commands here, and what `db archive` writes must outlast the container.
    volumes: ["hubs:/var/lib/sor-hub"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - >-
          import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080);
          c.request('GET', '/healthz'); assert c.getresponse().status == 200
    ports: ["127.0.0.1:8080:8080"]
    depends_on:
      migrate: { condition: service_completed_successfully }

  feed:
    <<: *product
    command: [sor-hub, feed]
    environment: *services
    healthcheck: { disable: true }
    depends_on:
      migrate: { condition: service_completed_successfully }

  simulator:
    <<: *product
    profiles: [simulator]
    command:
      [sor-hub, simulate, --config, /deploy/hub.toml, --host, 0.0.0.0, --hub, "haproxy:9878"]
    environment:
      ME1_PASSWORD: ${ME1_PASSWORD:?}
    healthcheck: { disable: true }
    volumes: ["./deploy/hub.toml:/deploy/hub.toml:ro"]

networks:
  default:
    # Fixed addresses for the hubs and the proxy: a failover then waits for no name server.
    ipam:
      config:
        - { subnet: 172.29.71.0/24, gateway: 172.29.71.1, ip_range: 172.29.71.128/25 }

volumes:
  db-primary:
  db-standby:
  hubs:
