name: company
listen: 0.0.0.0:4483
public_url: http://localhost:4483

servers:
  tools:
    url: ${MCP_SERVER_URL}

auth:
  type: tokens
  tokens:
    - {token: "${CLIENT_TOKEN}", subject: first-user}

admin:
  token: ${ADMIN_TOKEN}

storage:
  sessions: redis://valkey
  redis: {password: "${VALKEY_PASSWORD}"}
  database: postgres://tollhouse:${POSTGRES_PASSWORD}@postgres/tollhouse
  key: ${STORAGE_KEY}
