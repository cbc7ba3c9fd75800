"""Release 1.0 had these names here."""

from playground.simulator._queue import OTHER_POLLER, WEBHOOK_ACTIVE, UpdateQueue, queue_key

__all__ = ["OTHER_POLLER", "WEBHOOK_ACTIVE", "UpdateQueue", "queue_key"]
