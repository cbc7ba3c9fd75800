"""Finds the declared tables, writes their migrations, and checks a database before the first."""
