"""Relays what people write in private to an admin, and the admin's replies back.

The admin is the lowest id in ADMIN_IDS. An album is collected in memory, so with several replicas
it can arrive in parts. This has tables: run `make migration` after copying it.
"""

import asyncio

from aiogram import Bot, F, Router
from aiogram.exceptions import TelegramBadRequest, TelegramForbiddenError
from aiogram.types import Message
from sqlalchemy import BigInteger
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from config.settings import Settings

router = Router(name=__name__)
router.message.filter(F.chat.type == "private", ~F.text.startswith("/"))
router.message.filter(~F.successful_payment, ~F.refunded_payment)  # those are a shop's

ALBUM_SECONDS = 0.5  # Telegram marks no end of an album, so wait this long after its last item
albums: dict[str, list[int]] = {}


class Base(DeclarativeBase):
    type_annotation_map = {int: BigInteger}  # noqa: RUF012


class Relayed(Base):
    """Whose message each one in the admin's chat is. A forward alone can hide its sender."""

    __tablename__ = "relayed"
    message_id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    user_id: Mapped[int]


async def find_recipient(
    message: Message, settings: Settings, session: AsyncSession
) -> bool | dict[str, int]:
    """A filter: everyone writes to the admin, and the admin to whoever they reply to."""
    admin_id = min(settings.admin_ids, default=None)
    if message.chat.id != admin_id:
        return {"to_id": admin_id} if admin_id else False
    replied = message.reply_to_message
    relayed = await session.get(Relayed, replied.message_id) if replied else None
    return {"to_id": relayed.user_id} if relayed else False


async def is_admin(message: Message, settings: Settings) -> bool:
    return message.chat.id == min(settings.admin_ids, default=None)


async def collect(message: Message) -> list[int]:
    """The first item of an album gets the ids of all, and the others get none."""
    if not (album := message.media_group_id):
        return [message.message_id]
    if album in albums:
        albums[album].append(message.message_id)
        return []
    ids, seen = albums.setdefault(album, [message.message_id]), 0
    try:
        while seen < len(ids):
            seen = len(ids)
            await asyncio.sleep(ALBUM_SECONDS)
    finally:
        del albums[album]
    return sorted(ids)


@router.message(find_recipient)
async def relay(
    message: Message, to_id: int, bot: Bot, settings: Settings, session: AsyncSession
) -> None:
    if not (ids := await collect(message)):
        return
    try:
        if to_id == min(settings.admin_ids):
            sent = await bot.forward_messages(to_id, message.chat.id, ids)
            session.add_all(Relayed(message_id=m.message_id, user_id=message.chat.id) for m in sent)
        else:  # a copy does not show who the admin is
            sent = await bot.copy_messages(to_id, message.chat.id, ids)
        problem = "Telegram left it out" if len(sent) < len(ids) else None
    except (TelegramBadRequest, TelegramForbiddenError) as error:
        problem = error.message
    if problem:
        await message.reply(f"Not delivered: {problem}", parse_mode=None)


@router.message(is_admin)
async def explain_replies(message: Message) -> None:
    if await collect(message):
        await message.reply("That went to nobody. To answer someone, reply to their message.")
