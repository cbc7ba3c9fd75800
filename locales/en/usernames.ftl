usernames-thanks = Thanks, { $name }! You mentioned:
