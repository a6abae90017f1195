# A mirror that stays in sync and is republished. From this directory, add each source once, and then start it:
#
#   docker compose run --rm rsmirror sync https://example.org/ /data/mirror
#   docker compose up -d
name: rsmirror

services:
  rsmirror:
    build: ..
    command: [serve, /data/mirror, --listen, "0.0.0.0:8080"]
    environment:
      # Where consumers and hubs reach it. Without a public address, sources are only polled.
      RSMIRROR_PUBLIC_URL: ${RSMIRROR_PUBLIC_URL:-http://127.0.0.1:8080/}
      RSMIRROR_EVERY: 1h
      RSMIRROR_AUDIT_EVERY: 1d
      RSMIRROR_BUDGET: 2h
      RSMIRROR_REPAIR: "1"
    # On loopback, for a proxy that adds TLS.
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["data:/data"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    stop_grace_period: 1m
    healthcheck:
      test: [CMD, node, -e, "fetch('http://127.0.0.1:8080/healthz').then((answer) => process.exit(answer.ok ? 0 : 1))"]
      interval: 1m
      timeout: 20s
      start_period: 1m

volumes:
  data:
