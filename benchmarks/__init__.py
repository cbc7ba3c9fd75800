"""Speed and memory, measured against two bots that store nothing. See README.md."""
