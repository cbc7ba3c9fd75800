"""Gets updates to the dispatcher and replies to Telegram. It knows no feature."""
