"""What the Bot API's calls and updates are made of."""
