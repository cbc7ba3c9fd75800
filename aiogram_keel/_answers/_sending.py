"""Sends a long or streamed answer, and shows a stream's progress without waiting for Telegram."""

import asyncio
import random
import time
from collections.abc import AsyncGenerator, AsyncIterable
from contextlib import aclosing, nullcontext, suppress
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from aiogram import Bot
from aiogram.exceptions import TelegramAPIError, TelegramBadRequest, TelegramRetryAfter
from aiogram.types import (
    CallbackQuery,
    Chat,
    InaccessibleMessage,
    InlineKeyboardMarkup,
    Message,
)
from aiogram.utils.formatting import Text
from cachetools import TTLCache

from .._guests import send_to_guest
from .._storage.database import DatabaseAway
from .._storage.fsm.stops import stops
from .._storage.work import current_work, may_wait
from .._timings import timings_of
from ._splitting import Part, split
from ._stream import READERS, Stream

LAST_WORDS = 5  # seconds in which a stream that was cancelled may still send what it has
GAP = Part("[…]", [])
quiet_until: TTLCache[int | str, float] = TTLCache(100_000, 3600)  # by chat, for all its streams
locks = WeakValueDictionary[int | str, asyncio.Lock]()


class Sent(list[Message]):
    """The messages of an answer."""

    stopped = False  # the user has pressed the draft's stop button


async def answer_long(
    message: Message | InaccessibleMessage | Chat | int | str,
    content: str | Text | AsyncIterable[str],
    *,
    markup: str | None = None,
    reply_markup: Any = None,
    drafts: bool = True,
    bot: Bot | None = None,
    message_thread_id: int | None = None,
) -> Sent:
    """Answer `message` with as many messages as it takes, and return them.

    In a job, give a chat or its id instead, with `message_thread_id` for a topic.
    A string is shown as it is, under any PARSE_MODE, unless `markup` is "html" or "markdown".
    `reply_markup` goes under the last message. With `drafts=False`, a stream edits a message.
    A guest message takes one answer of one message, which Telegram does not give back.
    """
    if (markup := (markup or "").lower()) not in READERS:
        raise ValueError(f'markup is "html", "markdown" or None, and not {markup!r}')
    message = with_its_message(message)
    guest_query = isinstance(message, Message) and message.guest_query_id
    if guest_query and not isinstance(content, str | Text):
        content = "".join([piece or "" async for piece in content])
    answer = Answer(message, bot, message_thread_id)
    answer.can_draft &= drafts
    if isinstance(content, str | Text):
        whole = READERS[markup][0](content) if isinstance(content, str) else content.render()
        if guest_query:
            await answer_guest(answer.bot, str(guest_query), split(*whole), reply_markup)
            return Sent()
        return await answer.finish(split(*whole), reply_markup)
    stream = Stream(markup)
    try:
        await answer.follow(content, stream)
    except (Exception, asyncio.CancelledError) as error:
        # A draft would vanish, with what the user has read. After a restart the answer comes anew.
        if not getattr(current_work(), "is_abandoned", False):
            with suppress(TelegramAPIError, TimeoutError):
                async with asyncio.timeout(None if isinstance(error, Exception) else LAST_WORDS):
                    await answer.finish(stream.parts(), None)
        raise
    return await answer.finish(stream.parts(), reply_markup)


def with_its_message(to: Any) -> Any:
    """A guest or business chat is no address without the message that it came in."""
    event = getattr(getattr(current_work(), "event", None), "event", None)
    message = event.message if isinstance(event, CallbackQuery) else event
    if not isinstance(message, Message):
        return to
    if message.guest_query_id and isinstance(to, int | str) and str(to) == str(message.chat.id):
        raise ValueError("A guest chat's id can be another person's. Pass the guest's message")
    if not (message.guest_query_id or message.business_connection_id):
        return to
    replied = message.reply_to_message
    is_there = to is message.chat or (replied and (to is replied or to is replied.chat))
    return message if is_there else to


async def answer_guest(bot: Bot, query_id: str, parts: list[Part], keyboard: Any) -> None:
    if parts[1:]:
        raise ValueError(f"A guest message takes one answer of 4,096 characters, not {len(parts)}")
    if keyboard and not isinstance(keyboard, InlineKeyboardMarkup):
        raise ValueError("The answer to a guest message can have only an inline keyboard")
    if parts:
        await plain_if_refused(
            partial(send_to_guest, bot, query_id), parts[0], reply_markup=keyboard
        )


class Answer:
    def __init__(self, to: Any, bot: Bot | None, thread_id: int | None) -> None:
        self.stops, chat = stops.get(), getattr(to, "chat", to)
        if not (bot := bot or getattr(to, "bot", None) or getattr(self.stops, "bot", None)):
            raise ValueError("Outside a running bot, answer_long needs bot= with a chat's id")
        self.bot, self.chat_id, self.timings = bot, getattr(chat, "id", chat), timings_of(bot)
        self.is_private = self.can_draft = isinstance(self.chat_id, int) and self.chat_id > 0
        self.connection = getattr(to, "business_connection_id", None)
        self.can_draft &= not self.connection
        where = {"message_thread_id": thread_id, "business_connection_id": self.connection}
        self.send: Any = partial(bot.send_message, self.chat_id, **where)  # type: ignore[arg-type]
        if isinstance(to, Message) and not thread_id:
            self.send, thread_id = to.answer, to.message_thread_id if to.is_topic_message else None
        self.thread_id, self.draft_id = thread_id, random.SystemRandom().randrange(1, 2**31)
        self.sent = Sent()
        self.shown: list[Part] = []  # what each of those says now
        self.draft: Part | None = None
        self.renew_at = 0.0
        self.calling = asyncio.Lock()

    # While a stream lasts.

    async def follow(self, content: AsyncIterable[str], stream: Stream) -> None:
        """Until the content ends, or the user stops it."""
        helpers = [asyncio.create_task(self.show_progress(stream))]
        try:
            async with (
                aclosing(content) if isinstance(content, AsyncGenerator) else nullcontext(),
                asyncio.timeout(None) as limit,
            ):
                helpers.append(watching := asyncio.create_task(self.watch_button(limit)))
                try:
                    async for piece in content:
                        stream.add(piece or "")
                finally:
                    watching.cancel()
        except TimeoutError:
            if not self.sent.stopped:
                raise
        finally:
            try:
                await self.calling.acquire()  # a call that is cut off might arrive after the end
            finally:
                for task in helpers:
                    task.cancel()

    async def watch_button(self, limit: asyncio.Timeout) -> None:
        while self.stops and self.can_draft and not self.sent.stopped:
            await asyncio.sleep(self.timings.private_pause / 4)
            with suppress(DatabaseAway):
                asked = self.chat_id, self.thread_id, self.draft_id
                is_pressed = self.draft and await self.stops.is_pressed(*asked)
                if is_pressed and not current_work().queries.now:  # a query must not be cancelled
                    self.sent.stopped = True
                    limit.reschedule(0)

    async def show_progress(self, stream: Stream) -> None:
        may_wait.set(False)  # in this task alone: progress that has waited is out of date
        chat, timings = self.chat_id, self.timings
        pause = timings.private_pause if self.is_private else timings.group_pause
        lock, count, parts, rest = locks.setdefault(chat, asyncio.Lock()), 0, list[Part](), 0.0
        thinks_at = time.monotonic() + pause
        while True:
            await asyncio.sleep(max(pause / 10, rest))
            async with lock:
                await asyncio.sleep(quiet_until.get(chat, 0) - time.monotonic())
                began = time.process_time()
                count, parts = stream.count, stream.parts() if stream.count != count else parts
                rest = min((time.process_time() - began) * 50, 5)  # a huge table is read again
                is_thinking = (
                    self.can_draft and time.monotonic() > thinks_at
                )  # a draft with no text
                try:
                    async with self.calling:
                        if not await self.show_next(parts or [Part("", [])] * is_thinking):
                            continue
                except TelegramRetryAfter as error:
                    quiet_until[chat] = time.monotonic() + error.retry_after
                except TelegramAPIError as error:  # the final text will meet it again, if it lasts
                    self.can_draft &= not isinstance(error, TelegramBadRequest) or bool(self.draft)
                quiet_until[chat] = max(quiet_until.get(chat, 0), time.monotonic()) + pause

    async def show_next(self, parts: list[Part]) -> bool:
        """For the first part that is out of date, if there is one."""
        place = next((n for n, part in enumerate(parts) if self.shown[n : n + 1] != [part]), None)
        if place is None:
            return False
        if not (self.can_draft and place == len(self.sent) == len(parts) - 1):
            await self.put(place, parts[place], None)
        elif parts[place] != self.draft or time.monotonic() > self.renew_at:
            where = {"message_thread_id": self.thread_id, "draft_id": self.draft_id}
            button = {"can_stop": bool(self.stops), "keep_on_stop": True}
            draft = partial(self.bot.send_message_draft, self.chat_id, **where, **button)  # type: ignore[arg-type]
            await plain_if_refused(draft, parts[place])
            self.draft, self.renew_at = parts[place], time.monotonic() + self.timings.renew_draft
        else:
            return False
        return True

    # The messages.

    async def finish(self, parts: list[Part], keyboard: Any) -> Sent:
        """A part that is refused does not keep back the rest. Its error is raised after them."""
        place, refusals = 0, []
        for number, part in enumerate(parts, 1):
            try:
                await self.put_for_good(place, part, keyboard if number == len(parts) else None)
                place += 1
            except TelegramBadRequest as error:
                if "non-empty" not in error.message:
                    refusals.append(error)
                    place += await self.fill_gap(place, part if keyboard else GAP)
        await self.delete_from(place)
        if refusals:
            raise refusals[0]
        return self.sent

    async def fill_gap(self, place: int, part: Part) -> bool:
        """The keyboard may be what was refused. Or else the reader sees that a part is missing."""
        for each in dict.fromkeys([part.text, GAP.text]):
            with suppress(TelegramBadRequest):
                await self.put_for_good(place, part if each == part.text else GAP, None)
                return True
        return False

    async def put_for_good(self, place: int, part: Part, keyboard: Any) -> None:
        if self.shown[place : place + 1] == [part] and not keyboard:
            return
        try:
            await self.put(place, part, keyboard)
        except (TelegramRetryAfter, TelegramBadRequest, ValueError):
            if place >= len(self.sent):
                raise
            # An edit gets no long wait, the message may be deleted, and only an inline
            # keyboard can be edited in. A new message has none of these troubles.
            await self.delete_from(place)
            await self.put(place, part, keyboard)

    async def put(self, place: int, part: Part, keyboard: Any) -> None:
        if place == len(self.sent):
            self.sent.append(await plain_if_refused(self.send, part, reply_markup=keyboard))
            self.shown.append(part)
            return
        try:
            edited = await plain_if_refused(self.sent[place].edit_text, part, reply_markup=keyboard)
            self.sent[place] = edited if isinstance(edited, Message) else self.sent[place]
        except TelegramBadRequest as error:
            if "not modified" not in error.message:  # as when only a space was added
                raise
        self.shown[place] = part

    async def delete_from(self, place: int) -> None:
        for message in self.sent[place:]:
            with suppress(TelegramAPIError):
                if self.connection:  # `delete` would take the bot's own chat with that id
                    await self.bot.delete_business_messages(self.connection, [message.message_id])
                else:
                    await message.delete()
        del self.sent[place:], self.shown[place:]


async def plain_if_refused(call: Any, part: Part, **more: Any) -> Any:
    text = part.text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    try:
        return await call(text=text, entities=part.entities or None, parse_mode=None, **more)
    except TelegramBadRequest as error:
        if not part.entities or "not modified" in error.message:
            raise
    return await call(text=text, parse_mode=None, **more)
