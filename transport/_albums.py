"""The one exception to a chat's order: the items of an album can overlap.

The usual way to collect an album is a middleware that sleeps while the other items arrive. So once
an item is seen in `asyncio.sleep`, the rest may start. None is marked as finished until all are,
so that a restart brings back the whole album, and the chat's next update waits for all of them.
"""

import asyncio
import json
import logging
from functools import partial
from typing import TYPE_CHECKING, Any

from transport import payloads
from transport._run import Album, Run

if TYPE_CHECKING:
    from transport.processor import Processor

logger = logging.getLogger(__name__)


class Albums:
    def __init__(self, processor: "Processor") -> None:
        self.processor = processor
        self.running: dict[str, Album] = {}  # by chat

    async def handle(
        self, raw: dict[str, Any], *, take: bool, crashes: int = 0, is_stored: bool = True
    ) -> None:
        """Return once the chat's next update may start."""
        processor, album_id = self.processor, album_of(raw)
        if self.running and "callback_query" not in raw:
            earlier = self.running.get(payloads.lane_of(raw))
            if earlier and earlier.id != album_id:
                await asyncio.wait(earlier.tasks)
        if not album_id:
            return await processor.handle(raw, take=take, crashes=crashes)
        chat = payloads.lane_of(raw)
        album = self.running.setdefault(chat, Album(album_id))
        task = processor.spawn(processor.handle(raw, take=take, crashes=crashes, album=album))
        album.tasks.add(task)
        task.add_done_callback(partial(self.forget, chat, album))
        pause = 0.001
        while not ((album.overlaps and is_stored) or makes_way(processor.running.get(task))):
            if (await asyncio.wait([task], timeout=pause))[0]:
                return task.result()
            pause = min(pause * 1.5, 0.05)
        album.overlaps = True
        if not is_stored:  # the webhook will answer 200, so Telegram no longer keeps it
            await processor.despite_outage(processor.inbox.keep, raw["update_id"], json.dumps(raw))
        return None

    def forget(self, chat: str, album: Album, task: asyncio.Task[None]) -> None:
        album.tasks.remove(task)
        album.leave(task)
        if not album.tasks:
            del self.running[chat]
        if album.overlaps and not task.cancelled() and (error := task.exception()):
            logger.error("An item of an album is left for the next start", exc_info=error)


def album_of(raw: dict[str, Any]) -> object:
    message = raw.get("message") or raw.get("channel_post") or raw.get("business_message")
    return message.get("media_group_id") if isinstance(message, dict) else None


def makes_way(run: Run | None) -> bool:
    """Whether a fork's own code is in `asyncio.sleep`, or has ended and waits for the others."""
    if not (run and run.task and run.album) or run.waits:
        return False
    step: Any = run.task.get_coro()
    while code := getattr(step, "cr_code", None):
        if code is Album.wait_for_the_rest.__code__:
            return True
        if code is asyncio.sleep.__code__:
            return run.working and step.cr_frame.f_locals["delay"] > 0
        step = step.cr_await
    return False
