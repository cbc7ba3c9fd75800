"""The bot with no token: a Bot API simulator, the tour and the page. The tests use it too."""
