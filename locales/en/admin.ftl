command-ban = Ignore a user or a channel
command-unban = Lift a ban
command-stats = Uptime and counters
ban-usage = Usage: /{ $command } ID, where ID is the number of a user, or of a channel (negative).
ban-admin = An admin cannot be banned.
banned = { $id } is banned.
unbanned = { $id } is not banned now.
stats-totals =
    Uptime: { $uptime }
    Updates: { $updates }
stats-time = The bot's time: { $time }
stats-handlers = Handlers, calls × mean time:
stats-handler = { $name }: { $calls } × { $ms } ms
stats-failed = { $count } failed
