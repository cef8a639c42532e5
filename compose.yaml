# Two nodes behind a proxy, on PostgreSQL, Redis, Qdrant and S3. docs/install.md makes the secrets.
name: portaria

x-node: &node
  build: .
  command: [serve, --config, /etc/portaria.toml]
  restart: unless-stopped
  # Longer than server.shutdown_seconds, so that streams end and the ledger is written.
  stop_grace_period: 40s
  cap_drop: [ALL]
  configs: [{ source: settings, target: /etc/portaria.toml }]
  environment:
    PORTARIA_ROOT_KEY: ${PORTARIA_ROOT_KEY:?}
    PORTARIA_MASTER_KEY: ${PORTARIA_MASTER_KEY:?}
    PORTARIA_DATABASE_URL: postgres://postgres:${POSTGRES_PASSWORD:?}@postgres/portaria
    PORTARIA_REDIS_URL: redis://:${REDIS_PASSWORD:?}@redis
    PORTARIA_QDRANT_URL: http://qdrant:6334
    QDRANT_API_KEY: ${QDRANT_API_KEY:?}
    PORTARIA_BLOB_URL: s3://portaria/files
    AWS_ENDPOINT_URL: http://s3:8333
    AWS_ACCESS_KEY_ID: portaria
    AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?}
    OPENAI_API_KEY: ${OPENAI_API_KEY:-}
    ANTHROPIC_API_KEY: ${ANTHROPIC_API_KEY:-}
    GEMINI_API_KEY: ${GEMINI_API_KEY:-}

services:
  proxy:
    image: caddy:2.11
    restart: unless-stopped
    stop_grace_period: 40s
    ports: ["${PORTARIA_PUBLISH:-127.0.0.1:8080}:8080"]
    configs: [{ source: proxy, target: /etc/caddy/Caddyfile }]
    depends_on: [node-1, node-2]

  node-1:
    <<: *node
    volumes: [node-1:/data]
    depends_on:
      postgres: { condition: service_healthy }
      redis: { condition: service_started }
      qdrant: { condition: service_healthy }
      s3: { condition: service_healthy }

  node-2:
    <<: *node
    volumes: [node-2:/data]
    # So that the first owner's key is always in the log of node-1.
    depends_on:
      node-1: { condition: service_healthy }

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_DB: portaria
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      # Over TCP, since the image's first start runs a temporary server on the socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, postgres]
      interval: 5s
      start_period: 1m

  redis:
    image: redis:7
    restart: unless-stopped
    # It holds only rates, which need not survive.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?}"]

  qdrant:
    image: qdrant/qdrant:v1.20.0
    restart: unless-stopped
    environment:
      QDRANT__SERVICE__API_KEY: ${QDRANT_API_KEY:?}
      QDRANT__TELEMETRY_DISABLED: "true"
    volumes: [qdrant:/qdrant/storage]
    healthcheck:
      # The image has no HTTP client.
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/6334"]
      interval: 5s
      start_period: 1m

  s3:
    # This release makes its own key for the server-side encryption that Portaria asks for. Later ones want WEED_S3_SSE_KEK.
    image: chrislusf/seaweedfs:4.18
    restart: unless-stopped
    # Its master, volume and filer servers ask for no key, so they stay on the container's loopback.
    command: [server, -dir=/data, -ip=127.0.0.1, -ip.bind=127.0.0.1, -s3, -s3.ip.bind=0.0.0.0]
    environment:
      AWS_ACCESS_KEY_ID: portaria
      AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?}
    volumes: [s3:/data]
    healthcheck:
      # Healthy once the bucket exists, which the first check sees to.
      test:
        - CMD-SHELL
        - >-
          ask() { echo "$$1" | weed shell -master=127.0.0.1:9333; };
          ask s3.bucket.list | grep -qw portaria || { ask "s3.bucket.create -name portaria"; false; }
      interval: 10s
      start_period: 2m

configs:
  proxy: { file: deploy/Caddyfile }
  settings: { file: deploy/portaria.toml }

volumes:
  node-1:
  node-2:
  postgres:
  qdrant:
  s3:
