"""Gets updates to the dispatcher and calls to Telegram, losing none. It knows no feature."""
