"""Starts the jobs that are due."""
