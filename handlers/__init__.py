"""One feature a file: its handlers, then its routing table."""
