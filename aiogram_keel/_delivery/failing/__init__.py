"""Work that has failed: whether it runs again, and what is kept of it."""
