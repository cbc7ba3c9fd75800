# One bot on SQLite. It polls, unless .env sets WEBHOOK_URL.
services:
  bot:
    build: .
    env_file: .env
    stop_grace_period: ${STOP_TIMEOUT:-6}s4s # Compose adds the two up
    environment: # these win over a .env that was written for a local run
      HOST: 0.0.0.0
      PORT: "8080"
      SETTINGS_ARE_PARSED: "true" # so the bot cuts no value at a #, and expands none again
    volumes:
      - data:/data
    restart: unless-stopped
    # For a webhook behind a TLS proxy on this host:
    # ports: ["127.0.0.1:8080:8080"]

volumes:
  data:
