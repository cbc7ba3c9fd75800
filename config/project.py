"""What this bot is called, and which of its parts came with the template."""

DESCRIPTION = "The reference Telegram bot."
VERSION = "1.4.0"
# The bot's name and username in the playground and the tests.
SIMULATED_NAME = "Reference bot"
SIMULATED_USERNAME = "reference_bot"
# The demo's tour and the template's own tests run with these modules' routers and middlewares only.
BUILT_IN = {f"handlers.{name}" for name in ("start", "admin", "unknown", "errors", "failures")}
BUILT_IN |= {f"middlewares.{name}" for name in ("ban", "counter", "language", "sender")}
BUILT_IN |= {f"middlewares.{name}" for name in ("log_context", "long_operation", "throttling")}
BUILT_IN |= {f"middlewares.{name}" for name in ("timing", "transaction")}
BUILT_IN |= {"middlewares.weekend", "handlers.checkin", "handlers.forwards", "handlers.greetings"}
BUILT_IN |= {"handlers.group_games", "handlers.photos", "handlers.report", "handlers.usernames"}
# Settings that keep their defaults in the playground, whatever .env says.
FIXED_IN_THE_PLAYGROUND: set[str] = set()
FIXED_IN_THE_PLAYGROUND |= {"alisa_id", "bob_id", "weekend_days"}
