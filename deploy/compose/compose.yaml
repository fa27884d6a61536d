# Two replicas behind nginx. docs/scaling.md says how to start it.

x-gateway: &gateway
  build: {context: ../.., dockerfile: deploy/compose/Dockerfile}
  command: [serve, --config, /etc/tollhouse.yaml, --log-format, json]
  volumes: ["./tollhouse.yaml:/etc/tollhouse.yaml:ro"]
  environment:
    MCP_SERVER_URL: ${MCP_SERVER_URL:?the URL of an MCP server}
    CLIENT_TOKEN: ${CLIENT_TOKEN:?}
    ADMIN_TOKEN: ${ADMIN_TOKEN:?}
    STORAGE_KEY: ${STORAGE_KEY:?}
    VALKEY_PASSWORD: ${VALKEY_PASSWORD:?}
    POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
  # Longer than `limits.drain_timeout`.
  stop_grace_period: 35s
  restart: unless-stopped
  depends_on:
    valkey: {condition: service_started}
    postgres: {condition: service_healthy}

services:
  # nginx looks their names up only when it starts, so each keeps its address.
  gateway-1:
    <<: *gateway
    networks: {default: {ipv4_address: 172.30.83.11}}
  gateway-2:
    <<: *gateway
    networks: {default: {ipv4_address: 172.30.83.12}}

  balancer:
    image: nginx:1-alpine
    ports: ["127.0.0.1:4483:4483"]
    volumes: ["./nginx.conf:/etc/nginx/nginx.conf:ro"]
    restart: unless-stopped
    depends_on: [gateway-1, gateway-2]

  valkey:
    image: valkey/valkey:9-alpine
    command: [valkey-server, --appendonly, "yes", --requirepass, "${VALKEY_PASSWORD:?}"]
    volumes: ["valkey:/data"]
    restart: unless-stopped

  postgres:
    image: postgres:17-alpine
    environment:
      POSTGRES_USER: tollhouse
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, tollhouse]
      interval: 2s
      retries: 30
    restart: unless-stopped

networks:
  default:
    ipam:
      config: [{subnet: 172.30.83.0/24, ip_range: 172.30.83.128/25}]

volumes:
  valkey:
  postgres:
