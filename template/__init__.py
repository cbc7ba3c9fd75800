"""Starts a fork of the template, and keeps it up to date. It needs only Python and git."""
