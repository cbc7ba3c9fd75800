command-start = Say hello
command-help = What I can do here
help-title = Hi! Here is what I can do:
help-line = /{ $command } — { $description }
help-private = You can also send me a photo, a post forwarded from a channel, or some usernames. Games work in groups.
help-group = Write some usernames, and I will list them.
your-id = Your id: { $id }
