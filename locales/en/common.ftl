admins-only = Only admins can do that.
apology = Sorry, something went wrong. Please try again later.
slow-down = Too fast! Please wait a little.
weekend = The bot is off at weekends. See you on a working day!
groups-only = That command works in groups. Add me to one!
unknown-command = I don't know that command. Try /help.
