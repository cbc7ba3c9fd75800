from aiogram_keel._playground.simulator._queue import (
    OTHER_POLLER,
    WEBHOOK_ACTIVE,
    UpdateQueue,
    queue_key,
)
