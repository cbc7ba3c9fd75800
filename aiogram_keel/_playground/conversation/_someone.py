"""What all acts of a person share: the updates that Telegram would write, and what they see."""

import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

from aiogram import Dispatcher
from aiogram.fsm.context import FSMContext

from ..simulator import BOT, Json, Simulator
from ..simulator._files import KINDS, content_of
from ..simulator._limits import LIMITS
from ..simulator._model import CHANNEL, is_present, private_chat, without_reply
from ..simulator._refusals import utf16_length
from ..simulator._text import find_entities
from ._answers import Answer, ChatView, Shown

PHOTO = [
    {"file_id": f"photo-{width}", "file_unique_id": str(width), "width": width, "height": height}
    for width, height in ((90, 68), (320, 240), (1280, 960))
]
CHANNEL_POST = {"type": "channel", "chat": CHANNEL, "message_id": 1, "date": 1790000000}
# Telegram puts these in `from` when a message is posted as the group itself, or as a channel.
ANONYMOUS = {
    "id": 1087968824,
    "is_bot": True,
    "first_name": "Group",
    "username": "GroupAnonymousBot",
}
AS_CHANNEL = {"id": 136817688, "is_bot": True, "first_name": "Channel", "username": "Channel_Bot"}
ADMINS = ("creator", "administrator")
ACCESSIBLE_FOR = 48 * 3600  # seconds, after which a press no longer brings its message along


def check_typed(what: str, value: Any) -> None:
    """A person's app has the limits of the simulator's table, but counts text in UTF-16."""
    length = utf16_length(value) if isinstance(value, str) else len(value)
    if length > (most := LIMITS[what].most):
        unit = "pictures" if what == "album" else "characters"
        raise NotPossible(f"Too long: {length} {unit}, and Telegram takes {most}.")


class Topic(Json):
    """A forum's topic. It goes wherever a chat does. The General topic is the forum itself."""

    def __init__(self, forum: Json, thread_id: int) -> None:
        super().__init__(forum)
        self.thread_id = thread_id
        self.answer = Answer([])  # the bot's, if a person has just created it


class NotPossible(AssertionError):
    """A person could not do this in Telegram, such as write while muted."""


class Stage(Protocol):
    """What a person needs of the world."""

    telegram: Simulator
    dp: Dispatcher

    async def deliver(self, *updates: Json) -> Answer: ...
    async def until(self, condition: Callable[[], object], seconds: float = 60) -> None: ...


def sample_picture() -> bytes:
    """A PNG of sky over grass, 320 by 240."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        checksum = zlib.crc32(kind + data).to_bytes(4)
        return len(data).to_bytes(4) + kind + data + checksum

    colours = [b"\x8c\xc8\xf5"] * 150 + [b"\x2d\x6b\x3a"] * 90
    pixels = zlib.compress(b"".join(b"\0" + colour * 320 for colour in colours))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 320, 240, 8, 2, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")


@dataclass
class Someone:
    world: Stage
    id: int
    name: str
    language: str | None = "en"
    username: str | None = None

    def __repr__(self) -> str:
        return self.name

    @property
    def user(self) -> Json:
        names = {"first_name": self.name, "username": self.username}
        user = {"id": self.id, "is_bot": False, **names, "language_code": self.language}
        return {key: value for key, value in user.items() if value is not None}

    @property
    def chat(self) -> Json:
        return private_chat(self.user)

    def message(self, text: str = "", chat: Json | None = None, **fields: Any) -> Json:
        """An update with a message. Beside a file, the text is its caption.

        `as_chat` posts it as a channel, or as the group itself, as an anonymous admin does.
        """
        telegram, as_chat = self.world.telegram, fields.pop("as_chat", None)
        message: Json = {"message_id": next(telegram.message_ids), "date": int(telegram.now())}
        message |= {"chat": dict(chat or self.chat), "from": self.user}
        if isinstance(chat, Topic) and chat.thread_id:
            message |= telegram.topic_fields(chat["id"], chat.thread_id)
        elif (replied := fields.get("reply_to_message")) and chat and chat["type"] == "supergroup":
            message["message_thread_id"] = replied.get("message_thread_id", replied["message_id"])
        if chat and as_chat:
            placeholder = ANONYMOUS if as_chat["id"] == chat["id"] else AS_CHANNEL
            message |= {"from": placeholder, "sender_chat": dict(as_chat)}
        message |= words_of(text, fields) | fields
        if chat and chat["type"] == "channel":
            del message["from"]
            return {"channel_post": message | {"sender_chat": chat, "author_signature": self.name}}
        return {"message": message}

    def button(self, data: str, chat: Json | None = None, under: Shown | None = None) -> Json:
        """An update with a press. If no button has this data, the message under it is made up."""
        telegram = self.world.telegram
        query = {"id": str(next(telegram.message_ids)), "from": self.user, "data": data}
        query["chat_instance"] = "1"
        if not (
            under := under or self._find(chat, lambda m: key_of(m.keys, "callback_data", data))
        ):
            old = {"message_id": next(telegram.message_ids), "date": 1790000000}
            under = Shown({**old, "chat": chat or self.chat, "from": BOT, "text": "…"})
        elif telegram.now() - under.json["date"] > ACCESSIBLE_FOR and "via_bot" not in under.json:
            under = Shown({"chat": under.json["chat"], "message_id": under.id, "date": 0})
        if "via_bot" in under.json:
            inline_id = f"{under.json['chat']['id']}:{under.id}"
            return {"callback_query": query | {"inline_message_id": inline_id}}
        return {"callback_query": query | {"message": under.json}}

    def sees(self, chat: Json | None = None) -> ChatView:
        room = self.world.telegram.room((chat or self.chat)["id"])
        now = self.world.telegram.now()
        room.drafts = {topic: each for topic, each in room.drafts.items() if each["until"] >= now}
        return ChatView(room, getattr(chat, "thread_id", None))

    async def wait_for(self, text: str, chat: Json | None = None, seconds: float = 30) -> Shown:
        """Wait until the chat has a message from the bot with `text` in it."""

        def fits(message: Shown) -> bool:
            return message.from_bot and text in message.text

        try:
            await self.world.until(lambda: self._find(chat, fits), seconds)
        except TimeoutError:
            raise AssertionError(f"No {text!r} in {seconds:g} s: {self.sees(chat).texts}") from None
        return self._need(chat, fits, text)

    def fsm(self, chat: Json | None = None) -> FSMContext:
        """Their FSM context, as in `await world.bob.fsm().get_state()`."""
        bot: Any = SimpleNamespace(id=BOT["id"])
        context = self.world.dp.fsm.resolve_context(bot, (chat or self.chat)["id"], self.id)
        assert context
        return context

    def _is_own(self, message: Shown) -> bool:
        author = message.json.get("from", {}).get("id")
        return bool(author == self.id or message.json.get("author_signature") == self.name)

    def _find(self, chat: Json | None, fits: Callable[[Shown], object]) -> Shown | None:
        return next(filter(fits, reversed(self.sees(chat).messages)), None)

    def _need(self, chat: Json | None, fits: Callable[[Shown], object], lack: str) -> Shown:
        if not (found := self._find(chat, fits)):
            raise NotPossible(f"The chat has {lack}")
        return found

    def _upload(self, kind: str, name: str, content: bytes | None, **given: Any) -> Json:
        content = sample_picture() if content is None else content
        return content_of(self.world.telegram.files.add(kind, name, content, given))

    def _membership(self, chat: Json) -> Json:
        self.world.telegram.users[self.id] = self.user
        self.world.telegram.chats.setdefault(chat["id"], dict(chat))
        return self.world.telegram.member(chat["id"], self.id)

    def _check_may_write(self, chat: Json | None, as_chat: Json | None = None) -> None:
        room = self.sees(chat).room
        if as_chat and as_chat["id"] in room.banned_chats:
            raise NotPossible(f"{as_chat['title']} is banned there")
        as_itself = chat and (chat["type"] == "channel" or (as_chat or {}).get("id") == chat["id"])
        if chat and as_itself and self._membership(chat)["status"] not in ADMINS:
            raise NotPossible(f"Only an admin can write as {chat.get('title')}")
        if room.blocked:
            raise NotPossible(f"{self.name} has blocked the bot")
        if chat and self.id in room.members:
            member = self._membership(chat)
            if not is_present(member) or not member.get("can_send_messages", True):
                state = "muted in" if is_present(member) else "not in"
                raise NotPossible(f"{self.name} is {state} {chat.get('title')}")


def words_of(text: str, fields: Json) -> Json:
    names = (
        ("text", "entities") if fields.keys().isdisjoint(KINDS) else ("caption", "caption_entities")
    )
    return {
        name: value for name, value in zip(names, (text, find_entities(text)), strict=True) if value
    }


def key_of(keys: list[Json], field: str, value: str, nth: int = 0) -> Json | None:
    return next(iter([key for key in keys if key.get(field) == value][nth:]), None)


def reply_to(message: Shown | None) -> Json:
    return {"reply_to_message": without_reply(message.json)} if message else {}
