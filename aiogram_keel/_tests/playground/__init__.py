"""The simulator, conversations, and the page."""
