"""Carries a press of a draft's stop button to the stream, on whichever replica that runs."""

from contextvars import ContextVar

from aiogram import Bot
from aiogram.fsm.storage.base import BaseStorage, StorageKey
from aiogram.types import MessageGenerationStopped
from cachetools import TTLCache

from ..tasks import in_background

UPDATE_TYPE = "stopped_message_generation"


class Stops:
    """The last stopped draft of each chat or topic is stored as an FSM state, in no transaction."""

    def __init__(self, bot: Bot, storage: BaseStorage) -> None:
        self.bot, self.storage = bot, storage
        # The stream's own handler may hold SQLite's lock, which keeps the press from being stored.
        self.pressed: TTLCache[tuple[int, int], bool] = TTLCache(10_000, 600)

    def key(self, chat_id: int, thread_id: int | None) -> StorageKey:
        return StorageKey(self.bot.id, chat_id, chat_id, thread_id, destiny="stopped-draft")

    async def on_press(self, press: MessageGenerationStopped) -> None:
        self.pressed[press.chat.id, press.draft_id] = True
        key = self.key(press.chat.id, press.message_thread_id)
        await in_background(self.storage.set_state(key, str(press.draft_id)), is_awaited=True)

    async def is_pressed(self, chat_id: int, thread_id: int | None, draft_id: int) -> bool:
        if (chat_id, draft_id) in self.pressed:
            return True
        reading = self.storage.get_state(self.key(chat_id, thread_id))
        return await in_background(reading, is_awaited=True) == str(draft_id)


stops: ContextVar[Stops | None] = ContextVar("stops", default=None)  # the running bot's
