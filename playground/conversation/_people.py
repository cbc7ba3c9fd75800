"""Simulated people: they write the updates that Telegram would, and see the bot's answers."""

import struct
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

from aiogram import Dispatcher
from aiogram.fsm.context import FSMContext

from playground.conversation._answers import Answer, ChatView, Shown
from playground.simulator import BOT, Json, Simulator
from playground.simulator._chats import CHANNEL, GROUP, is_present
from playground.simulator._files import KINDS, content_of
from playground.simulator._queries import content_of_result, with_pay_button
from playground.simulator._text import find_entities

PHOTO = [
    {"file_id": f"photo-{width}", "file_unique_id": str(width), "width": width, "height": height}
    for width, height in ((90, 68), (320, 240), (1280, 960))
]
CHANNEL_POST = {"type": "channel", "chat": CHANNEL, "message_id": 1, "date": 1790000000}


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
class Person:
    """Each act waits until the bot has finished with it. With no `chat`, it is in private."""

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
        return {"id": self.id, "type": "private", "first_name": self.name}

    # Updates, for `world.deliver`.

    def message(self, text: str = "", chat: Json | None = None, **fields: Any) -> Json:
        """An update with a message. Beside a file, the text is its caption."""
        message = {
            "message_id": next(self.world.telegram.message_ids),
            "date": int(self.world.telegram.now()),
            "chat": chat or self.chat,
            "from": self.user,
        }
        return {"message": message | _words(text, fields) | fields}

    def button(self, data: str, chat: Json | None = None, under: Shown | None = None) -> Json:
        """An update with a press. If no button has this data, the message under it is made up."""
        telegram = self.world.telegram
        query = {"id": str(next(telegram.message_ids)), "from": self.user, "data": data}
        query["chat_instance"] = "1"
        if not (under := under or self._find(chat, lambda m: _key(m.keys, "callback_data", data))):
            old = {"message_id": next(telegram.message_ids), "date": 1790000000}
            under = Shown({**old, "chat": chat or self.chat, "from": BOT, "text": "…"})
        if "via_bot" in under.json:
            inline_id = f"{under.json['chat']['id']}:{under.id}"
            return {"callback_query": query | {"inline_message_id": inline_id}}
        return {"callback_query": query | {"message": under.json}}

    # Writing.

    async def send(self, text: str = "", chat: Json | None = None, **fields: Any) -> Answer:
        self._check_may_write(chat)
        return await self.world.deliver(self.message(text, chat, **fields))

    async def reply(self, text: str, chat: Json | None = None, to: Shown | None = None) -> Answer:
        """To the bot's last message in the chat, unless `to` is another."""
        to = to or self._need(chat, lambda message: message.from_bot, "no message of the bot's")
        quoted = {name: value for name, value in to.json.items() if name != "reply_to_message"}
        return await self.send(text, to.json["chat"], reply_to_message=quoted)

    async def edit(self, text: str, chat: Json | None = None, which: Shown | None = None) -> Answer:
        """Their last message in the chat, unless `which` is another."""
        is_mine = lambda message: message.json.get("from", {}).get("id") == self.id  # noqa: E731
        old = (which or self._need(chat, is_mine, f"no message of {self.name}'s")).json
        kept = {k: v for k, v in old.items() if not k.endswith(("text", "caption", "entities"))}
        edited = kept | _words(text, old) | {"edit_date": int(self.world.telegram.now())}
        return await self.world.deliver({"edited_message": edited})

    async def send_photo(
        self, caption: str = "", chat: Json | None = None, content: bytes | None = None
    ) -> Answer:
        return await self.send(caption, chat, **self._upload("photo", "photo", content))

    async def send_file(
        self, name: str, content: bytes, caption: str = "", chat: Json | None = None
    ) -> Answer:
        return await self.send(caption, chat, **self._upload("document", name, content))

    async def send_album(
        self, photos: int | Sequence[bytes] = 3, caption: str = "", chat: Json | None = None
    ) -> Answer:
        """`photos` is how many, or the content of each. The caption goes on the first."""
        self._check_may_write(chat)
        album = f"album-{next(self.world.telegram.files.numbers)}"
        items = [
            self.message(text, chat, media_group_id=album, **self._upload("photo", "photo", each))
            for place, each in enumerate([None] * photos if isinstance(photos, int) else photos)
            for text in ["" if place else caption]
        ]
        return await self.world.deliver(*items)

    async def press(
        self, button: Json | str, chat: Json | None = None, under: Shown | None = None
    ) -> Answer:
        """By its label, on either kind of keyboard. Any other text is taken as callback data."""
        if not isinstance(button, str):
            return await self.world.deliver(self.button(button["callback_data"], chat, under))
        under = under or self._find(chat, lambda message: button in message.buttons)
        key = _key(under.keys if under else self.sees(chat).keys, "text", button)
        if key and not under:
            return await self._press_below_input(key, chat)
        if key and key.get("pay"):
            return await self.pay(under)
        if key and "callback_data" not in key:
            raise NotPossible(f"The button {button!r} sends nothing to the bot: {key}")
        data = key["callback_data"] if key else button
        return await self.world.deliver(self.button(data, chat, under))

    async def _press_below_input(self, key: Json, chat: Json | None) -> Answer:
        room = self.sees(chat).room
        if room.keyboard and room.keyboard.get("one_time_keyboard"):
            room.keyboard = None
        if key.get("request_contact"):
            contact = {"phone_number": "+15550100", "first_name": self.name, "user_id": self.id}
            return await self.send(chat=chat, contact=contact)
        if key.get("request_location"):
            return await self.send(chat=chat, location={"latitude": 51.5, "longitude": 0.0})
        return await self.send(key["text"], chat)

    async def vote(self, option: str, chat: Json | None = None) -> Answer:
        """In the chat's last poll. The bot hears who voted only if the poll is not anonymous."""
        poll = self._need(chat, lambda message: message.kind == "poll", "no poll").json["poll"]
        if not (chosen := _key(poll["options"], "text", option)):
            raise NotPossible(f"The poll has no option {option!r}")
        chosen["voter_count"] += 1
        poll["total_voter_count"] += 1
        vote = {"poll_id": poll["id"], "user": self.user}
        vote["option_ids"] = [poll["options"].index(chosen)]
        vote["option_persistent_ids"] = [chosen["persistent_id"]]
        named = [] if poll["is_anonymous"] else [{"poll_answer": vote}]
        return await self.world.deliver({"poll": poll}, *named)

    # Coming and going.

    async def join(self, chat: Json = GROUP) -> Answer:
        member = self._membership(chat)
        if is_present(member) or member["status"] == "kicked":
            state = "is already in" if is_present(member) else "is banned from"
            raise NotPossible(f"{self.name} {state} {chat.get('title')}")
        return await self._move(chat, member, True, new_chat_members=[self.user])

    async def leave(self, chat: Json = GROUP) -> Answer:
        if not is_present(member := self._membership(chat)):
            raise NotPossible(f"{self.name} is not in {chat.get('title')}")
        return await self._move(chat, member, False, left_chat_member=self.user)

    async def ask_to_join(self, chat: Json = GROUP) -> Answer:
        request = {"chat": chat, "from": self.user, "user_chat_id": self.id}
        date = int(self.world.telegram.now())
        return await self.world.deliver({"chat_join_request": request | {"date": date}})

    async def block(self) -> Answer:
        return await self._set_bots_status(status="kicked", until_date=0)

    async def unblock(self) -> Answer:
        return await self._set_bots_status(status="member")

    # Inline mode and payments.

    async def ask_inline(self, query: str = "") -> Answer:
        """As if they typed the bot's @username and then `query`."""
        asked = {"id": str(next(self.world.telegram.message_ids)), "from": self.user}
        answer = await self.world.deliver({"inline_query": asked | {"query": query, "offset": ""}})
        results = [r for each in answer.values("answerInlineQuery", "results") for r in each or []]
        self.world.telegram.offers[self.id] = query, results
        return answer

    async def choose(self, title: str, chat: Json | None = None) -> Answer:
        """Send one of the results of their last inline query."""
        telegram = self.world.telegram
        query, results = telegram.offers.get(self.id, ("", []))
        if not (result := _key(results, "title", title) or _key(results, "id", title)):
            raise NotPossible(f"The last inline query gave no result called {title!r}")
        self._check_may_write(chat)
        message = self.message(chat=chat, via_bot=BOT, **content_of_result(result))["message"]
        chosen = {"result_id": result["id"], "from": self.user, "query": query}
        if "reply_markup" in result:
            message["reply_markup"] = result["reply_markup"]
            chosen["inline_message_id"] = f"{message['chat']['id']}:{message['message_id']}"
        if "invoice" in message:
            telegram.note(message)["payload"] = result["input_message_content"]["payload"]
            message = with_pay_button(message)
        return await self.world.deliver({"message": message}, {"chosen_inline_result": chosen})

    async def pay(self, invoice: Shown | str | None = None, chat: Json | None = None) -> Answer:
        """The last invoice in the chat, unless another or a link is given.

        The payment follows only if the bot approves the checkout.
        """
        telegram = self.world.telegram
        if isinstance(invoice, str):
            bill, payload = telegram.invoice_links[invoice]
        else:
            shown = invoice or self._need(chat, lambda m: m.kind == "invoice", "no invoice")
            bill, payload = shown.json["invoice"], telegram.noted(shown.json)["payload"]
        number = str(next(telegram.message_ids))
        terms = {name: bill[name] for name in ("currency", "total_amount")}
        terms["invoice_payload"] = payload
        checkout = {"pre_checkout_query": {"id": number, "from": self.user, **terms}}
        answer = await self.world.deliver(checkout)
        if True not in answer.values("answerPreCheckoutQuery", "ok"):
            return answer
        terms |= {
            "telegram_payment_charge_id": f"charge-{number}",
            "provider_payment_charge_id": "",
        }
        paid = self.message(successful_payment=terms)
        telegram.charges[f"charge-{number}"] = paid["message"]
        return Answer(answer.calls + (await self.world.deliver(paid)).calls)

    # Looking.

    def sees(self, chat: Json | None = None) -> ChatView:
        return ChatView(self.world.telegram.room((chat or self.chat)["id"]))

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

    def _find(self, chat: Json | None, fits: Callable[[Shown], object]) -> Shown | None:
        newest_first = map(Shown, reversed(self.sees(chat).room.messages.values()))
        return next(filter(fits, newest_first), None)

    def _need(self, chat: Json | None, fits: Callable[[Shown], object], lack: str) -> Shown:
        if not (found := self._find(chat, fits)):
            raise NotPossible(f"The chat has {lack}")
        return found

    def _upload(self, kind: str, name: str, content: bytes | None) -> Json:
        content = sample_picture() if content is None else content
        return content_of(self.world.telegram.files.add(kind, name, content))

    def _membership(self, chat: Json) -> Json:
        self.world.telegram.users[self.id] = self.user
        self.world.telegram.chats.setdefault(chat["id"], chat)
        return self.world.telegram.member(chat["id"], self.id)

    def _check_may_write(self, chat: Json | None) -> None:
        room = self.sees(chat).room
        if room.blocked:
            raise NotPossible(f"{self.name} has blocked the bot")
        if chat and self.id in room.members:
            member = self._membership(chat)
            if not is_present(member) or not member.get("can_send_messages", True):
                state = "muted in" if is_present(member) else "not in"
                raise NotPossible(f"{self.name} is {state} {chat.get('title')}")

    async def _move(self, chat: Json, member: Json, inside: bool, **notice: Any) -> Answer:
        """Telegram tells of it twice: as a change of member, and as a message in the chat."""
        new: Json = {"status": "member" if inside else "left"}
        if member["status"] == "restricted":  # leaving and coming back lifts no mute
            new = {k: v for k, v in member.items() if k != "user"} | {"is_member": inside}
        change = self.world.telegram.change_of(chat, self.user, self.user, **new)
        return await self.world.deliver(*change, self.message(chat=chat, **notice))

    async def _set_bots_status(self, **new: object) -> Answer:
        return await self.world.deliver(
            *self.world.telegram.change_of(self.chat, BOT, self.user, **new)
        )


def _words(text: str, fields: Json) -> Json:
    names = (
        ("text", "entities") if fields.keys().isdisjoint(KINDS) else ("caption", "caption_entities")
    )
    return {
        name: value for name, value in zip(names, (text, find_entities(text)), strict=True) if value
    }


def _key(keys: list[Json], field: str, value: str) -> Json | None:
    return next((key for key in keys if key.get(field) == value), None)
