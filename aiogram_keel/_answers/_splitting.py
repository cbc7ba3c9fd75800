"""Cuts a text into messages. It counts in UTF-16 units, as entities do: most emoji are two."""

import unicodedata
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from aiogram.types import MessageEntity

MAX_TEXT = 4096
MAX_ENTITIES = 100  # Telegram ignores any more in one message
MAX_PAYLOAD = 8000  # bytes of them, links included; Telegram refuses about 9,500
BLANK_KINDS = {"Zs", "Zl", "Zp", "Cc", "Cf"}
JOINER = "\u200d"


class Part(NamedTuple):
    text: str
    entities: list[MessageEntity]


def length(text: str) -> int:
    return len(text.encode("utf-16-le", "surrogatepass")) // 2


def split(text: str, entities: Sequence[MessageEntity] = (), limit: int = MAX_TEXT) -> list[Part]:
    """Cut at a paragraph, or else a line, or else a word.

    An entity that spans a cut, such as a code block, is closed there and opened again after it.
    """
    if limit < 2:
        raise ValueError("The limit must be 2 or more, as one character can count as two")
    return [part for _, _, part in cuts(text, entities, limit) if part.text]


def cuts(
    text: str, entities: Sequence[MessageEntity], limit: int
) -> Iterator[tuple[int, int, Part]]:
    """Each part, with where it starts in characters and in units. A blank one has no text."""
    start = offset = 0
    coming, near = deque(sorted(entities, key=lambda each: each.offset)), list[MessageEntity]()
    while start < len(text):
        while coming and coming[0].offset < offset + limit:
            near.append(coming.popleft())
        near = [each for each in near if each.offset + each.length > offset]
        window = text[start : start + limit + 1]
        end, gap = find_cut(window, max(room_for(near, offset, limit), 2))
        size = length(piece := window[:end])
        yield start, offset, Part("" if is_blank(piece) else piece, within(near, offset, size))
        start, offset = start + end + gap, offset + size + gap


def room_for(entities: list[MessageEntity], offset: int, limit: int) -> int:
    """Up to the first entity that would be too many, or too much."""
    payload = 0
    for count, entity in enumerate(entities, 1):
        payload += 24 + len((entity.url or entity.language or "").encode(errors="replace"))
        if (count > MAX_ENTITIES or payload > MAX_PAYLOAD) and entity.offset > offset:
            return entity.offset - offset
    return limit


def is_blank(text: str) -> bool:
    """Telegram refuses a text that shows nothing."""
    return all(unicodedata.category(sign) in BLANK_KINDS or sign in "\u2800\ufffc" for sign in text)


def find_cut(text: str, limit: int) -> tuple[int, int]:
    """Where the first part ends, and how many separating characters to leave out after it."""
    if length(text) <= limit:
        return len(text), 0
    fits = min(len(text), limit)
    while (excess := length(text[:fits]) - limit) > 0:
        fits -= (excess + 1) // 2
    for earliest in (fits // 2, 1):  # a short first paragraph is no reason for a short message
        for separator in ("\n\n", "\n", " "):
            if (place := text.rfind(separator, earliest, fits + len(separator))) > 0:
                return place, len(separator)
    return next((n for n in range(fits, 0, -1) if not is_inside_a_sign(text, n)), fits), 0


def is_inside_a_sign(text: str, place: int) -> bool:
    """An accent, a skin tone, a family or a flag takes several characters to write."""
    after, before = text[place], text[:place]
    if JOINER in (after, before[-1]) or unicodedata.category(after) in ("Mn", "Mc", "Me"):
        return True
    if "\U0001f3fb" <= after <= "\U0001f3ff" or "\U000e0020" <= after <= "\U000e007f":
        return True
    flag_letters = "".join(map(chr, range(0x1F1E6, 0x1F200)))
    return after in flag_letters and (len(before) - len(before.rstrip(flag_letters))) % 2 == 1


def within(entities: Sequence[MessageEntity], offset: int, size: int) -> list[MessageEntity]:
    spans = (
        (e, max(e.offset - offset, 0), min(e.offset + e.length - offset, size)) for e in entities
    )
    return [e.model_copy(update={"offset": a, "length": b - a}) for e, a, b in spans if a < b]
