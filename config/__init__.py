"""Settings, texts, the clock, logs and metrics: what every other package stands on."""
