"""A call that must wait: for Telegram, or for its turn."""
