# POSTGRES_PASSWORD=$(openssl rand -hex 16) docker compose --file deploy/compose.yaml up --scale worker=2
# Keep that password: the database takes it on its first start only.
name: cosmotap

x-role: &role
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  restart: unless-stopped
  environment:
    COSMOTAP_DATABASE_URL: postgresql://cosmotap:${POSTGRES_PASSWORD:?choose a password of letters and digits}@postgres/cosmotap
    COSMOTAP_REDIS_URL: redis://redis:6379/0
    # All roles share the volume `home`. On several hosts, this must be a folder that each of them mounts.
    COSMOTAP_PARQUET_DIR: /var/lib/cosmotap/parquet
    COSMOTAP_PUBLIC_URL: ${COSMOTAP_PUBLIC_URL:-}
    COSMOTAP_PROXIES: ${COSMOTAP_PROXIES:-}
  volumes:
    - home:/var/lib/cosmotap
  depends_on:
    postgres:
      condition: service_healthy
    redis:
      condition: service_healthy

services:
  web:
    <<: *role
    command: [serve, --role, web, --host, 0.0.0.0]
    ports:
      - 127.0.0.1:8000:8000
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8000/health')"]

  worker:
    <<: *role
    command: [serve, --role, worker]

  housekeeping:
    <<: *role
    command: [serve, --role, housekeeping]

  postgres:
    image: postgres:18
    restart: unless-stopped
    command: [postgres, -c, max_connections=400, -c, max_locks_per_transaction=256, -c, shared_buffers=1GB, -c, max_wal_size=4GB]
    # Parallel joins need more than the default 64 MB.
    shm_size: 2gb
    environment:
      POSTGRES_USER: cosmotap
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password of letters and digits}
    volumes:
      - database:/var/lib/postgresql
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1]
      interval: 2s
      retries: 30

  redis:
    image: valkey/valkey:9
    restart: unless-stopped
    command: [valkey-server, --save, ""]
    healthcheck:
      test: [CMD, valkey-cli, ping]
      interval: 2s

volumes:
  home:
  database:
