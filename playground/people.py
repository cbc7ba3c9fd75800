"""Simulated people: they write the updates that Telegram would, and see the bot's answers."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from playground.rules import Json, utf16_length
from playground.simulator import Call

if TYPE_CHECKING:
    from playground.world import World

GROUP = {"id": -1001000000001, "type": "supergroup", "title": "Team"}
CHANNEL = {"id": -1001000000002, "type": "channel", "title": "News"}
PHOTO = [
    {"file_id": f"photo-{width}", "file_unique_id": str(width), "width": width, "height": height}
    for width, height in ((90, 68), (320, 240), (1280, 960))
]
CHANNEL_POST = {"type": "channel", "chat": CHANNEL, "message_id": 1, "date": 1790000000}
ENTITIES = re.compile(
    r"(?P<bot_command>(?<![\w/])/[A-Za-z0-9_]{1,64}(@[A-Za-z0-9_]+)?)"
    r"|(?P<mention>(?<!\w)@[A-Za-z0-9_]{4,32}(?!\w))"
)


def find_entities(text: str) -> list[Json]:
    return [
        {
            "type": match.lastgroup,
            "offset": utf16_length(text[: match.start()]),
            "length": len(match[0]),
        }
        for match in ENTITIES.finditer(text)
    ]


@dataclass
class Answer:
    """What reached the users. It is false if the bot stayed silent."""

    calls: list[Call]

    def __bool__(self) -> bool:
        return bool(self.calls)

    def values(self, method: str, name: str) -> list[Any]:
        return [call.params.get(name) for call in self.calls if call.method == method]

    @property
    def texts(self) -> list[str]:
        return [call.result["text"] for call in self.calls if call.method == "sendMessage"]

    @property
    def text(self) -> str:
        return "\n".join(self.texts)

    @property
    def dice(self) -> list[str]:
        return self.values("sendDice", "emoji")

    @property
    def buttons(self) -> list[Json]:
        markups = filter(None, self.values("sendMessage", "reply_markup"))
        return [button for m in markups for row in m.get("inline_keyboard", []) for button in row]

    @property
    def alert(self) -> str:
        shown = [call.params for call in self.calls if call.params.get("show_alert")]
        return "\n".join(params["text"] for params in shown)

    @property
    def document(self) -> bytes:
        return b"".join(content for _name, content in self.values("sendDocument", "file"))


@dataclass
class Person:
    world: "World"
    id: int
    name: str
    language: str | None = "en"
    username: str | None = None

    @property
    def user(self) -> Json:
        names = {"first_name": self.name, "username": self.username}
        user = {"id": self.id, "is_bot": False, **names, "language_code": self.language}
        return {key: value for key, value in user.items() if value is not None}

    @property
    def chat(self) -> Json:
        return {"id": self.id, "type": "private", "first_name": self.name}

    def message(self, text: str = "", chat: Json | None = None, **fields: Any) -> Json:
        """An update with a message. Beside a `photo`, the text is its caption."""
        message = {
            "message_id": next(self.world.telegram.message_ids),
            "date": int(self.world.clock.now().timestamp()),
            "chat": chat or self.chat,
            "from": self.user,
        }
        if text:
            message["caption" if "photo" in fields else "text"] = text
        if entities := find_entities(text):
            message["caption_entities" if "photo" in fields else "entities"] = entities
        return {"message": message | fields}

    def button(self, data: str, chat: Json | None = None) -> Json:
        """An update with the press of a button."""
        query = {"id": str(next(self.world.telegram.message_ids)), "from": self.user, "data": data}
        under = {"message_id": 1, "date": 1790000000, "chat": chat or self.chat}
        return {"callback_query": {**query, "chat_instance": "1", "message": under}}

    async def send(self, text: str = "", chat: Json | None = None, **fields: Any) -> Answer:
        return await self.world.deliver(self.message(text, chat, **fields))

    async def press(self, button: Json | str, chat: Json | None = None) -> Answer:
        data = button if isinstance(button, str) else button["callback_data"]
        return await self.world.deliver(self.button(data, chat))
