"""Simulated people: they write the updates that Telegram would, and see the bot's answers."""

import re
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, Protocol

from aiogram import Dispatcher
from aiogram.fsm.context import FSMContext
from yarl import URL

from playground.conversation._answers import Answer, ChatView, Shown
from playground.conversation._apps import MiniApp, sign_launch_data
from playground.simulator import BOT, Json, Simulator
from playground.simulator._files import KINDS, content_of
from playground.simulator._methods.forwarding import copy_of, forward_fields
from playground.simulator._methods.inline import content_of_result
from playground.simulator._methods.members import change_of
from playground.simulator._methods.queries import refund_message, with_pay_button
from playground.simulator._model import (
    CHANNEL,
    FORUM,
    GROUP,
    is_present,
    private_chat,
    without_reply,
)
from playground.simulator._text import find_entities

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


class Topic(Json):
    """A forum's topic. It goes wherever a chat does. The General topic is the forum itself."""

    def __init__(self, forum: Json, thread_id: int) -> None:
        super().__init__(forum)
        self.thread_id = thread_id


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
        return private_chat(self.user)

    # Updates, for `world.deliver`.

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
        message |= _words(text, fields) | fields
        if chat and chat["type"] == "channel":
            del message["from"]
            return {"channel_post": message | {"sender_chat": chat, "author_signature": self.name}}
        return {"message": message}

    def button(self, data: str, chat: Json | None = None, under: Shown | None = None) -> Json:
        """An update with a press. If no button has this data, the message under it is made up."""
        telegram = self.world.telegram
        query = {"id": str(next(telegram.message_ids)), "from": self.user, "data": data}
        query["chat_instance"] = "1"
        if not (under := under or self._find(chat, lambda m: _key(m.keys, "callback_data", data))):
            old = {"message_id": next(telegram.message_ids), "date": 1790000000}
            under = Shown({**old, "chat": chat or self.chat, "from": BOT, "text": "…"})
        elif telegram.now() - under.json["date"] > ACCESSIBLE_FOR and "via_bot" not in under.json:
            under = Shown({"chat": under.json["chat"], "message_id": under.id, "date": 0})
        if "via_bot" in under.json:
            inline_id = f"{under.json['chat']['id']}:{under.id}"
            return {"callback_query": query | {"inline_message_id": inline_id}}
        return {"callback_query": query | {"message": under.json}}

    # Writing.

    async def send(self, text: str = "", chat: Json | None = None, **fields: Any) -> Answer:
        self._check_may_write(chat, fields.get("as_chat"))
        return await self.world.deliver(self.message(text, chat, **fields))

    async def reply(self, text: str, chat: Json | None = None, to: Shown | None = None) -> Answer:
        """To the bot's last message in the chat, unless `to` is another."""
        to = to or self._need(chat, lambda message: message.from_bot, "no message of the bot's")
        place = Topic(to.json["chat"], to.thread_id) if to.thread_id else to.json["chat"]
        return await self.send(text, place, reply_to_message=without_reply(to.json))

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

    async def send_voice(
        self, content: bytes = b"OggS", chat: Json | None = None, duration: int = 3
    ) -> Answer:
        return await self.send(
            "", chat, **self._upload("voice", "voice.ogg", content, duration=duration)
        )

    async def send_video(
        self, caption: str = "", chat: Json | None = None, content: bytes = b"a film"
    ) -> Answer:
        return await self.send(caption, chat, **self._upload("video", "video.mp4", content))

    async def send_sticker(self, emoji: str = "👍", chat: Json | None = None) -> Answer:
        return await self.send("", chat, **self._upload("sticker", "sticker", None, emoji=emoji))

    async def send_contact(self, phone: str = "+15550100", chat: Json | None = None) -> Answer:
        """Their own."""
        contact = {"phone_number": phone, "first_name": self.name, "user_id": self.id}
        return await self.send("", chat, contact=contact)

    async def send_location(
        self, latitude: float = 51.5, longitude: float = 0.0, chat: Json | None = None
    ) -> Answer:
        return await self.send("", chat, location={"latitude": latitude, "longitude": longitude})

    async def forward(self, message: Shown, chat: Json | None = None) -> Answer:
        if message.json.get("has_protected_content") or message.kind == "service":
            raise NotPossible("That message cannot be forwarded")
        content = copy_of(message.json, {}) | forward_fields(message.json)
        return await self.send(content.pop("text", ""), chat, **content)

    async def stop_draft(self, chat: Json | None = None) -> Answer:
        """Press the stop button under what the bot is writing."""
        view = self.sees(chat)
        if not (draft := view._draft) or not draft["can_stop"]:
            raise NotPossible("The chat shows no draft with a stop button")
        draft["can_stop"] = False
        if not draft["keep_on_stop"]:
            del view.room.drafts[draft["thread_id"]]
        self.world.telegram.touch(self.id)
        press = {"chat": self.chat, "draft_id": draft["id"]}
        press |= {"message_thread_id": draft["thread_id"]} if draft["thread_id"] else {}
        return await self.world.deliver({"stopped_message_generation": press})

    async def open_link(self, link: str) -> Answer:
        """A deep link to the bot, as in t.me/name?start=abc, and then its Start button."""
        url = URL(link if "://" in link else f"https://{link}")
        name = url.query.get("domain") if url.scheme == "tg" else url.path.strip("/")
        if str(name).lower() != str(BOT["username"]).lower():
            raise NotPossible(f"That link does not lead to @{BOT['username']}")
        if not re.fullmatch(r"[A-Za-z0-9_-]{0,64}", payload := url.query.get("start", "")):
            raise NotPossible("A deep link can carry 64 of A-Z, a-z, 0-9, _ and - at most")
        return await self.send(f"/start {payload}".strip())

    async def create_topic(self, name: str, chat: Json = FORUM) -> Topic:
        if not (chat.get("is_forum") or chat["id"] == self.id):
            raise NotPossible(f"{chat.get('title')} is not a forum")
        self._check_may_write(chat)
        update = self.message(
            chat=dict(chat), forum_topic_created={"name": name, "icon_color": 7322096}
        )
        topic = Topic(chat, update["message"]["message_id"])
        update["message"] |= self.world.telegram.topic_fields(chat["id"], topic.thread_id)
        await self.world.deliver(update)
        return topic

    async def react(self, emoji: str, chat: Json | None = None, to: Shown | None = None) -> Answer:
        """To the chat's last message, unless `to` is another. "" takes the reaction back."""
        telegram, to = self.world.telegram, to or self._need(chat, bool, "no message")
        place, people = to.json["chat"], telegram.note(to.json).setdefault("reactions_by", {})
        old, new = people.get(self.id, []), [{"type": "emoji", "emoji": emoji}] * bool(emoji)
        people[self.id] = new
        telegram.touch(place["id"])
        if old == new or not (telegram.bot_is_admin(place["id"]) or place["type"] == "private"):
            return Answer([])
        change = {"chat": place, "message_id": to.id, "date": int(telegram.now())}
        if place["type"] == "channel":  # there, only the totals are told
            totals = Counter(each["emoji"] for chosen in people.values() for each in chosen)
            change["reactions"] = [
                {"type": {"type": "emoji", "emoji": sign}, "total_count": count}
                for sign, count in totals.items()
            ]
            return await self.world.deliver({"message_reaction_count": change})
        change |= {"user": self.user, "old_reaction": old, "new_reaction": new}
        return await self.world.deliver({"message_reaction": change})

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
            return await self.send_contact(chat=chat)
        if key.get("request_location"):
            return await self.send_location(chat=chat)
        if key.get("web_app"):
            raise NotPossible(f"The button {key['text']!r} opens a Mini App: use open_app")
        return await self.send(key["text"], chat)

    async def vote(self, option: str, chat: Json | None = None) -> Answer:
        """In the chat's last poll. The bot hears who voted only if the poll is not anonymous."""
        poll = self._need(chat, lambda message: message.kind == "poll", "no poll").json["poll"]
        if not (chosen := _key(poll["options"], "text", option)):
            raise NotPossible(f"The poll has no option {option!r}")
        if poll["is_closed"]:
            raise NotPossible("The poll is closed")
        chosen["voter_count"] += 1
        poll["total_voter_count"] += 1
        vote = {"poll_id": poll["id"], "user": self.user}
        vote["option_ids"] = [poll["options"].index(chosen)]
        vote["option_persistent_ids"] = [chosen["persistent_id"]]
        named = [] if poll["is_anonymous"] else [{"poll_answer": vote}]
        return await self.world.deliver({"poll": poll}, *named)

    # Coming and going.

    async def join(self, chat: Json = GROUP, silently: bool = False) -> Answer:
        """`silently` leaves out the service message, as large groups do."""
        member = self._membership(chat)
        if is_present(member) or member["status"] == "kicked":
            state = "is already in" if is_present(member) else "is banned from"
            raise NotPossible(f"{self.name} {state} {chat.get('title')}")
        notice: Json = dict.fromkeys(["new_chat_participant", "new_chat_member"], self.user)
        notice["new_chat_members"] = [self.user]
        return await self._move(chat, member, True, **{} if silently else notice)

    async def leave(self, chat: Json = GROUP) -> Answer:
        if not is_present(member := self._membership(chat)):
            raise NotPossible(f"{self.name} is not in {chat.get('title')}")
        return await self._move(
            chat, member, False, left_chat_member=self.user, left_chat_participant=self.user
        )

    async def ask_to_join(self, chat: Json = GROUP) -> Answer:
        """Only an admin with the right to invite hears of it."""
        if self._membership(chat)["status"] == "kicked":
            raise NotPossible(f"{self.name} is banned from {chat.get('title')}")
        if not self.world.telegram.bot_may(chat["id"], "can_invite_users"):
            return Answer([])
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
        answer = await self.world.deliver(
            {"inline_query": asked | {"query": query, "offset": "", "chat_type": "sender"}}
        )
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
        content = content_of_result(telegram, result)
        (message,) = self.message(chat=chat, via_bot=BOT, **content).values()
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
            bill, payload = shown.json["invoice"], telegram.noted(shown.json).get("payload")
        if not payload:
            raise NotPossible("That invoice is not one that the bot has sent")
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
        if period := bill.get("subscription_period"):
            terms |= dict.fromkeys(["is_recurring", "is_first_recurring"], True)
            terms["subscription_expiration_date"] = int(telegram.now()) + period
        paid = self.message(successful_payment=terms)
        telegram.charges[f"charge-{number}"] = paid["message"]
        return Answer(answer.calls + (await self.world.deliver(paid)).calls)

    async def get_refund(self) -> Answer:
        """For their last payment, as when Telegram's support has granted one."""
        charges = self.world.telegram.charges
        mine = [each for each, paid in charges.items() if paid and paid["from"]["id"] == self.id]
        if not mine:
            raise NotPossible(f"{self.name} has no payment to get back")
        return await self.world.deliver(refund_message(self.world.telegram, mine[-1]))

    # Mini Apps.

    def launch_data(self, **more: Any) -> str:
        """What `Telegram.WebApp.initData` holds for them now."""
        telegram = self.world.telegram
        user = {name: value for name, value in self.user.items() if name != "is_bot"}
        fields = {"user": user, "auth_date": int(telegram.now()), **more}
        return sign_launch_data(telegram.token, fields)

    def open_app(self, label: str | None = None, under: Shown | None = None) -> MiniApp:
        """By the label of a button on either kind of keyboard, or else by the menu button."""
        telegram = self.world.telegram
        under = under or self._find(None, lambda message: label in message.buttons)
        below = None if under or not label else _key(self.sees().keys, "text", label)
        menu = telegram.menu_button(self.id)
        key = _key(under.keys, "text", label or "") if under else below
        if not (key := key or (menu if label in (None, menu.get("text")) else {})).get("web_app"):
            raise NotPossible(f"{self.name} sees no button {label or 'menu'} that opens a Mini App")
        # Telegram gives no launch data to an app that is opened from a reply keyboard.
        init_data = "" if below else self.launch_data(query_id=f"app{next(telegram.message_ids)}")
        return MiniApp(
            key["web_app"]["url"], init_data, partial(self.send_from_app, label=key["text"])
        )

    async def send_from_app(self, data: str, label: str) -> Answer:
        if not (_key(self.sees().keys, "text", label) or {}).get("web_app"):
            raise NotPossible("sendData works only in an app opened from a reply keyboard")
        if not 0 < len(data.encode()) <= 4096:
            raise NotPossible("sendData takes 1 to 4,096 bytes")
        return await self.send(web_app_data={"data": data, "button_text": label})

    # Looking.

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

    async def _move(self, chat: Json, member: Json, inside: bool, **notice: Any) -> Answer:
        """Telegram tells of it twice: as a change of member, and as a message in the chat."""
        new: Json = {"status": "member" if inside else "left"}
        if member["status"] == "restricted":  # leaving and coming back lifts no mute
            new = {k: v for k, v in member.items() if k != "user"} | {"is_member": inside}
        change = change_of(self.world.telegram, chat, self.user, self.user, **new)
        is_announced = notice and chat["type"] != "channel"
        message = [self.message(chat=dict(chat), **notice)] if is_announced else []
        return await self.world.deliver(*change, *message)

    async def _set_bots_status(self, **new: object) -> Answer:
        return await self.world.deliver(
            *change_of(self.world.telegram, self.chat, BOT, self.user, **new)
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
