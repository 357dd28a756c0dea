# Postgres, three replicas and HAProxy on one host. See docs/deployment.md.

x-replica: &replica
  image: ${LOCKSTEP_IMAGE:-lockstep}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s # more than the shutdown delay and the drain together
  depends_on:
    postgres:
      condition: service_healthy

# A variable in .env reaches the replicas only if it is named here.
x-settings: &settings
  LOCKSTEP_CONFIG: /etc/lockstep/lockstep.toml
  LOCKSTEP_DATABASE_URL: postgres://lockstep@postgres/lockstep
  PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for Postgres}
  LOCKSTEP_MASTER_KEY: ${LOCKSTEP_MASTER_KEY:?make one with lockstep keygen}
  LOCKSTEP_SPARE_MASTER_KEYS: ${LOCKSTEP_SPARE_MASTER_KEYS:-}
  LOCKSTEP_AUTH_CACHE_FANOUT_LEASE_SECONDS: ${LOCKSTEP_LEASE_SECONDS:-5}
  # They call each other at these addresses to serve through an outage of Postgres.
  LOCKSTEP_AUTH_CACHE_FANOUT_WITNESSES: ${LOCKSTEP_WITNESSES-http://replica-1:8080,http://replica-2:8080,http://replica-3:8080}
  LOCKSTEP_AUTH_CACHE_FANOUT_GRACE_SECONDS: ${LOCKSTEP_GRACE_SECONDS:-300}
  # A replica that restarts proves here that its predecessor is dead.
  LOCKSTEP_STATE_DIR: /var/lib/lockstep
  # Long enough for HAProxy to see two failed checks.
  LOCKSTEP_SHUTDOWN_DELAY_SECONDS: "2"
  # The replicas publish no port, and HAProxy passes on no client's own X-Forwarded-For.
  LOCKSTEP_TRUSTED_PROXIES: 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16

services:
  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17-alpine}
    restart: unless-stopped
    stop_signal: SIGINT
    environment:
      POSTGRES_USER: lockstep
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for Postgres}
    command: [postgres, -c, max_connections=200]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, lockstep]
      interval: 2s
      retries: 60

  replica-1:
    <<: *replica
    environment:
      <<: *settings
      LOCKSTEP_REPLICA_ID: replica-1
      LOCKSTEP_ADVERTISE_URL: http://replica-1:8080
    volumes: ["replica-1:/var/lib/lockstep", "./lockstep.toml:/etc/lockstep/lockstep.toml:ro"]

  replica-2:
    <<: *replica
    environment:
      <<: *settings
      LOCKSTEP_REPLICA_ID: replica-2
      LOCKSTEP_ADVERTISE_URL: http://replica-2:8080
    volumes: ["replica-2:/var/lib/lockstep", "./lockstep.toml:/etc/lockstep/lockstep.toml:ro"]

  replica-3:
    <<: *replica
    environment:
      <<: *settings
      LOCKSTEP_REPLICA_ID: replica-3
      LOCKSTEP_ADVERTISE_URL: http://replica-3:8080
    volumes: ["replica-3:/var/lib/lockstep", "./lockstep.toml:/etc/lockstep/lockstep.toml:ro"]

  haproxy:
    image: ${HAPROXY_IMAGE:-haproxy:lts-alpine}
    restart: unless-stopped
    stop_signal: SIGUSR1
    depends_on: [replica-1, replica-2, replica-3]
    ports:
      - "${LOCKSTEP_PUBLISH:-127.0.0.1:8080}:8080"
      - "${LOCKSTEP_PUBLISH_GATEWAY:-127.0.0.1:9000}:9000"
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]

volumes:
  postgres:
  replica-1:
  replica-2:
  replica-3:
