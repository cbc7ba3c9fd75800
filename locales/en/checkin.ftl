command-checkin = Check in for today
checkin-prompt = Press the button to check in for today.
checkin-button = Confirm
checkin-thanks = Thank you, you are checked in! Your streak: { $streak } { $streak ->
        [one] day
       *[other] days
    }.
checkin-again = You have already checked in today.
checkin-stats = Check-ins today: { $count }
# For the handlers/admin.py of release 1.0, if a fork has kept it.
stats =
    { stats-totals }
    Check-ins today: { $checkins }
    { stats-handlers }
