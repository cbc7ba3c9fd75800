"""The ports that the process listens on, and a fork's routes."""
