"""Builds a text with entities, and leaves out any entity that Telegram would refuse."""

import re
from typing import Any

from aiogram.types import MessageEntity

from ._splitting import Part, length

LINK = re.compile(
    r"(?is)(?:(?:tg|ton):(?://)?[\w-]++"
    r"|(?:https?://(?:[^/?#]*@)?)?[\w-]++(?:\.[\w-]++)++\.?(?::(?P<port>[0-9]{1,5}))?)(?:[/?#].*)?"
)
LONGEST_LINK = 4096


def is_usable(url: str) -> bool:
    """One bad link, such as to localhost, would make Telegram refuse the whole message."""
    link = len(url) <= LONGEST_LINK and LINK.fullmatch(url)
    return bool(link and 0 < int(link["port"] or 80) < 2**16)


def is_accepted(kind: str, more: dict[str, Any]) -> bool:
    if kind == "custom_emoji":
        return bool(re.fullmatch(r"[1-9][0-9]{0,18}", more.get("custom_emoji_id", "")))
    if kind == "date_time":
        is_time = re.fullmatch(r"[1-9][0-9]{0,8}|1[0-9]{9}", more.get("unix_time", ""))
        return bool(is_time and re.fullmatch("r|w?[dD]?[tT]?", more.get("date_time_format", "")))
    return kind != "text_link" or is_usable(more.get("url", ""))


class Writer:
    def __init__(self) -> None:
        self.pieces: list[str] = []
        self.size = 0
        self.entities: list[MessageEntity] = []

    def write(self, text: str) -> None:
        self.pieces.append(text)
        self.size += length(text)

    def mark(self, kind: str, start: int, **more: Any) -> None:
        if start < self.size and is_accepted(kind, more):
            entity = MessageEntity(type=kind, offset=start, length=self.size - start, **more)
            if entity not in self.entities[-1:]:
                self.entities.append(entity)

    def result(self) -> Part:
        return Part("".join(self.pieces), self.entities)
