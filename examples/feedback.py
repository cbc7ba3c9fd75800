"""Relays what people write in private to an admin, and the admin's replies back.

The admin is the lowest id in ADMIN_IDS. This has tables: run `make migration` after copying it.
"""

import time
from contextlib import suppress

from aiogram import Bot, F, Router
from aiogram.exceptions import TelegramBadRequest, TelegramForbiddenError
from aiogram.types import Message
from sqlalchemy import BigInteger, Double, select
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from config.settings import Settings
from storage.jobs import Jobs

router = Router(name=__name__)
router.message.filter(F.chat.type == "private", ~F.text.startswith("/"))

ALBUM_SECONDS = 1  # Telegram marks no end of an album, so wait this long after its last item


class Base(DeclarativeBase):
    type_annotation_map = {int: BigInteger, float: Double}  # noqa: RUF012


class Relayed(Base):
    """Whose message each one in the admin's chat is. A forward alone can hide its sender."""

    __tablename__ = "relayed"
    message_id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    user_id: Mapped[int]


class AlbumItem(Base):
    """Each item of an album is an update. They wait here, to be relayed together."""

    __tablename__ = "album_items"
    chat_id: Mapped[int] = mapped_column(primary_key=True)
    message_id: Mapped[int] = mapped_column(primary_key=True)
    album_id: Mapped[str]
    to_id: Mapped[int]
    arrived_at: Mapped[float]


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


@router.message(F.media_group_id, find_recipient)
async def keep_album_item(message: Message, to_id: int, session: AsyncSession) -> None:
    place = {"chat_id": message.chat.id, "message_id": message.message_id, "to_id": to_id}
    session.add(AlbumItem(**place, album_id=message.media_group_id, arrived_at=time.time()))


@router.message(find_recipient)
async def relay_message(
    message: Message, to_id: int, bot: Bot, settings: Settings, session: AsyncSession
) -> None:
    await relay(bot, settings, session, message.chat.id, to_id, [message.message_id])


async def relay_albums(bot: Bot, settings: Settings, session: AsyncSession) -> None:
    albums: dict[tuple[str, int, int], list[AlbumItem]] = {}
    for item in await session.scalars(select(AlbumItem).order_by(AlbumItem.message_id)):
        albums.setdefault((item.album_id, item.chat_id, item.to_id), []).append(item)
    for (_, from_id, to_id), items in albums.items():
        if time.time() - items[-1].arrived_at > ALBUM_SECONDS:
            with suppress(TelegramBadRequest, TelegramForbiddenError):  # it will never go through
                await relay(bot, settings, session, from_id, to_id, [i.message_id for i in items])
            for item in items:
                await session.delete(item)
            await session.commit()


async def relay(
    bot: Bot, settings: Settings, session: AsyncSession, from_id: int, to_id: int, ids: list[int]
) -> None:
    if to_id == min(settings.admin_ids):
        forwards = await bot.forward_messages(to_id, from_id, ids)
        session.add_all(Relayed(message_id=each.message_id, user_id=from_id) for each in forwards)
        return
    try:
        await bot.copy_messages(to_id, from_id, ids)  # a copy does not show who the admin is
    except TelegramForbiddenError:
        await bot.send_message(from_id, "Not delivered: they have blocked the bot.")


@router.startup()
async def start_relaying(jobs: Jobs) -> None:
    jobs.every(0.5, relay_albums)
