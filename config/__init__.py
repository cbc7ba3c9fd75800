"""The settings, and what is set up from them alone: the texts, the clock, logs and metrics."""
