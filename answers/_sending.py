"""Sends a long or streamed answer, and shows a stream's progress without waiting for Telegram."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from contextlib import aclosing, nullcontext, suppress
from typing import Any

from aiogram.exceptions import TelegramAPIError, TelegramBadRequest, TelegramRetryAfter
from aiogram.methods import SendMessageDraft
from aiogram.types import Message
from aiogram.utils.formatting import Text
from cachetools import TTLCache

from answers._markup import READERS
from answers._splitting import Part, split
from storage._work import may_wait

# Seconds between two signs of progress in a chat. Telegram allows 1 a second, or 20 a minute.
PRIVATE_PAUSE, GROUP_PAUSE = 1, 3.5
quiet_until: TTLCache[int, float] = TTLCache(100_000, 3600)  # by chat, for all its streams


async def answer_long(
    message: Message,
    content: str | Text | AsyncIterable[str],
    *,
    markup: str | None = None,
    reply_markup: Any = None,
) -> list[Message]:
    """Answer `message` with as many messages as it takes, and return them.

    A string is shown as it is, under any PARSE_MODE, unless `markup` is "html" or "markdown".
    `reply_markup` goes under the last message.
    """
    if markup and markup.lower() not in READERS:
        raise ValueError(f'markup is "html", "markdown" or None, and not {markup!r}')
    read = READERS[markup.lower()] if markup else lambda text: Part(text, [])
    answer = Answer(message)
    if isinstance(content, str | Text):
        parts = split(*(read(content) if isinstance(content, str) else content.render()))
        return await answer.finish(parts, reply_markup)
    pieces: list[str] = []
    is_over = asyncio.Event()

    def so_far() -> list[Part]:
        return split(*read("".join(pieces)))

    progress = asyncio.create_task(answer.show_progress(so_far, is_over))
    try:
        try:
            async with aclosing(content) if isinstance(content, AsyncGenerator) else nullcontext():
                async for piece in content:
                    pieces.append(piece or "")
        finally:
            is_over.set()
            await progress  # a call that is cut off might still arrive, after the final text
    except Exception:
        await answer.finish(so_far(), None)  # a draft would vanish, with what the user has read
        raise
    return await answer.finish(so_far(), reply_markup)


class Answer:
    def __init__(self, asked: Message) -> None:
        self.asked = asked
        self.can_draft = asked.chat.type == "private" and not asked.business_connection_id
        self.sent: list[Message] = []
        self.shown: list[Part] = []  # what each of those says now
        self.draft: Part | None = None

    async def show_progress(self, so_far: Callable[[], list[Part]], is_over: asyncio.Event) -> None:
        may_wait.set(False)  # in this task alone: progress that has waited is out of date
        chat = self.asked.chat
        pause = PRIVATE_PAUSE if chat.type == "private" else GROUP_PAUSE
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(is_over.wait(), pause / 10)
            if is_over.is_set():
                return
            if time.monotonic() < quiet_until.get(chat.id, 0) or not (parts := so_far()):
                continue
            quiet_until[chat.id] = time.monotonic() + pause
            try:
                await self.show_next(parts)
            except TelegramRetryAfter as error:
                quiet_until[chat.id] += error.retry_after
            except TelegramAPIError as error:  # the final text will meet it again, if it lasts
                self.can_draft &= not isinstance(error, TelegramBadRequest)
            quiet_until[chat.id] = max(quiet_until[chat.id], time.monotonic() + pause)

    async def show_next(self, parts: list[Part]) -> None:
        """One call at most, for the first part that is out of date."""
        place = next((n for n, part in enumerate(parts) if self.shown[n : n + 1] != [part]), None)
        if place is None:
            return
        if not (self.can_draft and place == len(self.sent) == len(parts) - 1):
            await self.put(place, parts[place], None)
        elif parts[place] != self.draft:
            await SendMessageDraft(
                chat_id=self.asked.chat.id,
                message_thread_id=self.asked.message_thread_id,
                draft_id=self.asked.message_id or 1,
                **fields_of(parts[place]),
            ).as_(self.asked.bot)
            self.draft = parts[place]

    async def finish(self, parts: list[Part], keyboard: Any) -> list[Message]:
        for place, part in enumerate(parts):
            under = keyboard if place == len(parts) - 1 else None
            if self.shown[place : place + 1] == [part] and not under:
                continue
            try:
                await self.put(place, part, under)
            except (TelegramRetryAfter, TelegramBadRequest, ValueError):
                if place >= len(self.sent):
                    raise
                # An edit gets no long wait, the message may be deleted, and only an inline
                # keyboard can be edited in. A new message has none of these troubles.
                await self.delete_from(place)
                await self.put(place, part, under)
        await self.delete_from(len(parts))
        return self.sent

    async def put(self, place: int, part: Part, keyboard: Any) -> None:
        if place == len(self.sent):
            self.sent.append(await self.asked.answer(**fields_of(part), reply_markup=keyboard))
            self.shown.append(part)
            return
        try:
            edited = await self.sent[place].edit_text(**fields_of(part), reply_markup=keyboard)
            self.sent[place] = edited if isinstance(edited, Message) else self.sent[place]
        except TelegramBadRequest as error:
            if "not modified" not in error.message:  # as when only a space was added
                raise
        self.shown[place] = part

    async def delete_from(self, place: int) -> None:
        for message in self.sent[place:]:
            with suppress(TelegramAPIError):
                await message.delete()
        del self.sent[place:], self.shown[place:]


def fields_of(part: Part) -> dict[str, Any]:
    return {"text": part.text, "entities": part.entities or None, "parse_mode": None}
