"""A transaction's way to SQLite or PostgreSQL. Start at lazy.py."""
