"""Bots that have changed one line. Each is bots/common, with the `storage` of its kind."""
