admins-only = Only admins can do that.
failed-alert = Something has failed.
failed-cause =
    { $count } × { $error } in { $name }
    Place: { $place }
failed-gathered = More has failed, with { $causes } further causes: see /failed. Records kept in all: { $count }.
failed-hint =
    For details, run: aiogram-keel failed
    If this is no bug, take the error in an error handler that has the flag expected: True.
failed-none = No failed work is kept.
failed-total = Records kept: { $count }. Causes: { $causes }.
failed-retry = Retry
failed-drop = Drop
failed-retrying = Retrying: { $count }.
failed-skipped = Skipped: { $count } ({ $ids }). To see why, run: aiogram-keel failed retry ID
failed-dropped = Dropped: { $count }.
