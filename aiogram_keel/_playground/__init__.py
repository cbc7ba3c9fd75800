"""The bot with no token: a simulated Telegram, conversations for tests, the tour and the page."""
