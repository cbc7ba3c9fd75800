admins-only = Only admins can do that.
apology = Sorry, something went wrong. Please try again later.
interrupted = The bot restarted while it was working on your request. Part of it may be done, so please check before you try again.
slow-down = Too fast! Please wait a little.
weekend = The bot is off at weekends. See you on a working day!
groups-only = That command works in groups. Add me to one!
unknown-command = I don't know that command. Try /help.
