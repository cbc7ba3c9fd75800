# Two webhook replicas on PostgreSQL and Redis, behind Caddy, which gets the TLS certificate.
# Add DOMAIN and POSTGRES_PASSWORD (letters and digits) to .env. See docs/docker.md.
services:
  bot:
    build:
      context: .
      args: { APT_PACKAGES: postgresql-client } # for backup and restore
    env_file: .env
    stop_grace_period: ${STOP_TIMEOUT:-6}s4s # Compose adds the two up
    environment:
      HOST: 0.0.0.0
      PORT: "8080"
      SETTINGS_ARE_PARSED: "true" # so the bot cuts no value at a #, and expands none again
      WEBHOOK_URL: https://${DOMAIN:?set DOMAIN in .env}/telegram
      DATABASE_URL: postgresql://bot:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}@postgres/bot
      REDIS_URL: redis://redis:6379/0
    deploy:
      replicas: 2
    depends_on:
      postgres: { condition: service_healthy }
      redis: { condition: service_started }
    restart: unless-stopped

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: bot
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    healthcheck:
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "bot"]
      interval: 3s
      retries: 20
    volumes:
      - postgres:/var/lib/postgresql/data
    restart: unless-stopped

  redis:
    image: redis:7
    command: ["redis-server", "--appendonly", "yes"]
    volumes:
      - redis:/data
    restart: unless-stopped

  proxy:
    image: caddy:2
    environment:
      DOMAIN: ${DOMAIN}
    ports: ["80:80", "443:443"]
    volumes:
      - ./Caddyfile:/etc/caddy/Caddyfile:ro
      - certificates:/data
    restart: unless-stopped

volumes:
  postgres:
  redis:
  certificates:
