"""The ports that the process listens on, and an owner's routes."""
