admins-only = Only admins can do that.
failed-alert = Something has failed.
failed-cause =
    { $count } × { $error } in { $name }
    Place: { $place }
failed-gathered = More has failed, with { $causes } further causes: see /failed. Records kept in all: { $count }.
failed-hint =
    For details, run: aiogram-keel failed, with your --app
    If this is no bug, take the error in an error handler that has the flag expected: True.
failed-none = No failed work is kept.
failed-total = Records kept: { $count }. Causes: { $causes }.
failed-retry = Retry
failed-drop = Drop
failed-retrying = Retrying: { $count }.
failed-skipped = Skipped: { $count } ({ $ids }). A message will say why.
failed-dropped = Dropped: { $count }.
failed-retried = The retry has ended. Served: { $served }. Failed again: { $failed }. Skipped: { $skipped }.
failed-reason = { $count } × { $why }
failed-nothing-stored =
    A payment has arrived, and nothing was stored for it. The journal of payments has its charge id.
    If its handler credits the payer somewhere else, or has nothing to store, give it the flag expected: True.
failed-record =
    Record { $id }: { $work }
    FSM state and data: { $fsm }
    { $traceback }
checkout-failed = Sorry, something went wrong, and you have not been charged. Please try again later.
webhook-deaf =
    Telegram cannot deliver to the webhook, so people get no answer. Updates waiting: { $count }.
    Telegram's error: { $error }
    Check the webhook's address, its certificate, and the proxy in front of the bot.
