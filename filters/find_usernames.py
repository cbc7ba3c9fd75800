from aiogram import Bot
from aiogram.filters import Filter
from aiogram.types import Message


class HasUsernamesFilter(Filter):
    """Passes a text or caption that mentions someone, and hands the handler `usernames`."""

    async def __call__(self, message: Message, bot: Bot) -> bool | dict[str, list[str]]:
        found: dict[str, str] = {}
        for entity in message.entities or message.caption_entities or []:
            if entity.type == "mention":
                # Offsets count UTF-16 units, so a plain slice goes wrong after an emoji.
                username = entity.extract_from(message.text or message.caption or "")
                found.setdefault(username.lower(), username)
        found.pop(f"@{(await bot.me()).username}".lower(), None)
        return {"usernames": list(found.values())} if found else False
