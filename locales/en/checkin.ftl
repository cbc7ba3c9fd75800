command-checkin = Check in for today
checkin-prompt = Press the button to check in for today.
checkin-button = Confirm
checkin-thanks = Thank you, you are checked in! Your streak: { $streak } { $streak ->
        [one] day
       *[other] days
    }.
checkin-again = You have already checked in today.
