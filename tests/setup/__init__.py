"""Settings, the command line, databases and migrations."""
