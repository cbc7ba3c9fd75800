"""A person writes, edits, sends files and reacts."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from yarl import URL

from ..simulator import BOT, Json
from ..simulator._files import KINDS
from ..simulator._methods.forwarding import copy_of, forward_fields
from ..simulator._model import FORUM
from ._answers import Answer, Shown
from ._someone import NotPossible, Someone, Topic, check_typed, reply_to, words_of


class Writer(Someone):
    async def send(self, text: str = "", chat: Json | None = None, **fields: Any) -> Answer:
        self._check_may_write(chat, fields.get("as_chat"))
        check_typed("text" if fields.keys().isdisjoint(KINDS) else "caption", text)
        return await self.world.deliver(self.message(text, chat, **fields))

    async def send_as_guest(self, text: str, chat: Json) -> Answer:
        """Call on the bot where it is no member: in a group, or in `someone.chat`, in private."""
        message = self.message(text, chat)["message"]
        message["guest_query_id"] = f"guest-{message['message_id']}"
        return await self.world.deliver({"guest_message": message})

    async def send_to_business(self, owner: Someone, text: str) -> Answer:
        """To a person who has connected the bot to their account. It also hears its own replies."""
        self.world.telegram.businesses[connection := f"business-{owner.id}"] = owner.user
        update = self.message(text, business_connection_id=connection)
        return await self.world.deliver({"business_message": update["message"]})

    async def reply(self, text: str, chat: Json | None = None, to: Shown | None = None) -> Answer:
        """To the bot's last message in the chat, unless `to` is another."""
        to = to or self._need(chat, lambda message: message.from_bot, "no message of the bot's")
        place = Topic(to.json["chat"], to.thread_id) if to.thread_id else to.json["chat"]
        return await self.send(text, place, **reply_to(to))

    async def edit(self, text: str, chat: Json | None = None, which: Shown | None = None) -> Answer:
        """Their last message in the chat, unless `which` is another."""
        which = which or self._need(chat, self._is_own, f"no message of {self.name}'s")
        if not which._is_editable:
            raise NotPossible("A forward, or a message with no text or caption, cannot be edited")
        self._check_may_write((old := which.json)["chat"])
        check_typed("text" if which.kind == "text" else "caption", text)
        if text == which.text or (which.kind == "text" and not text):
            raise NotPossible("Telegram sends no edit that changes nothing, or leaves nothing")
        kept = {k: v for k, v in old.items() if not k.endswith(("text", "caption", "entities"))}
        edited = kept | words_of(text, old) | {"edit_date": int(self.world.telegram.now())}
        is_post = old["chat"]["type"] == "channel"
        return await self.world.deliver(
            {"edited_channel_post" if is_post else "edited_message": edited}
        )

    async def send_photo(
        self,
        caption: str = "",
        chat: Json | None = None,
        content: bytes | None = None,
        to: Shown | None = None,
    ) -> Answer:
        """`to` is the message that it replies to, as for a file or an album."""
        photo = self._upload("photo", "photo", content)
        return await self.send(caption, chat, **photo, **reply_to(to))

    async def send_file(
        self,
        name: str,
        content: bytes,
        caption: str = "",
        chat: Json | None = None,
        to: Shown | None = None,
    ) -> Answer:
        file = self._upload("document", name, content)
        return await self.send(caption, chat, **file, **reply_to(to))

    async def send_album(
        self,
        photos: int | Sequence[bytes] = 3,
        caption: str = "",
        chat: Json | None = None,
        to: Shown | None = None,
    ) -> Answer:
        """`photos` is how many, or the content of each. The caption goes on the first."""
        self._check_may_write(chat)
        contents = [None] * photos if isinstance(photos, int) else photos
        check_typed("album", contents)
        check_typed("caption", caption)
        shared = {"media_group_id": f"album-{next(self.world.telegram.files.numbers)}"}
        shared |= reply_to(to)
        items = [
            self.message(text, chat, **shared, **self._upload("photo", "photo", each))
            for place, each in enumerate(contents)
            for text in ["" if place else caption]
        ]
        return await self.world.deliver(*items)

    async def send_voice(
        self,
        content: bytes = b"OggS",
        chat: Json | None = None,
        duration: int = 3,
        to: Shown | None = None,
    ) -> Answer:
        return await self.send(
            "",
            chat,
            **self._upload("voice", "voice.ogg", content, duration=duration),
            **reply_to(to),
        )

    async def send_video(
        self, caption: str = "", chat: Json | None = None, content: bytes = b"a film"
    ) -> Answer:
        return await self.send(caption, chat, **self._upload("video", "video.mp4", content))

    async def send_sticker(
        self, emoji: str = "👍", chat: Json | None = None, to: Shown | None = None
    ) -> Answer:
        return await self.send(
            "", chat, **self._upload("sticker", "sticker", None, emoji=emoji), **reply_to(to)
        )

    async def send_contact(self, phone: str = "+15550100", chat: Json | None = None) -> Answer:
        """Their own."""
        contact = {"phone_number": phone, "first_name": self.name, "user_id": self.id}
        return await self.send("", chat, contact=contact)

    async def send_location(
        self,
        latitude: float = 51.5,
        longitude: float = 0.0,
        chat: Json | None = None,
        to: Shown | None = None,
    ) -> Answer:
        return await self.send(
            "", chat, location={"latitude": latitude, "longitude": longitude}, **reply_to(to)
        )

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
        check_typed("topic name", name)
        update = self.message(
            chat=dict(chat), forum_topic_created={"name": name, "icon_color": 7322096}
        )
        topic = Topic(chat, update["message"]["message_id"])
        update["message"] |= self.world.telegram.topic_fields(chat["id"], topic.thread_id)
        topic.answer = await self.world.deliver(update)
        return topic

    async def react(self, emoji: str, chat: Json | None = None, to: Shown | None = None) -> Answer:
        """To the chat's last message, unless `to` is another. "" takes the reaction back."""
        telegram, to = self.world.telegram, to or self._need(chat, bool, "no message")
        if telegram.room(to.json["chat"]["id"]).blocked:
            raise NotPossible(f"{self.name} has blocked the bot")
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
