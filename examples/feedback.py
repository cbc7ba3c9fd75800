"""Relays what people write in private to an admin, and the admin's replies back.

The admin is the lowest id in ADMIN_IDS. This has tables: run `make migration` after copying it.
"""

from aiogram import Bot, F, Router
from aiogram.exceptions import TelegramBadRequest, TelegramForbiddenError
from aiogram.types import Message
from aiogram.utils.formatting import Text
from sqlalchemy import BigInteger
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from config.settings import Settings

router = Router(name=__name__)
# A path such as /var/log is no command, and nor is a forward.
is_command = F.text.regexp(r"/\w+(@\w+)?(\s|$)") & ~F.forward_origin
router.message.filter(F.chat.type == "private", ~is_command)
router.message.filter(~F.successful_payment, ~F.refunded_payment)  # those are a shop's
router.edited_message.filter(F.chat.type == "private", ~is_command, ~F.location)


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


@router.message(find_recipient, flags={"collect_album": True})
@router.edited_message(find_recipient, flags={"collect_album": True})
async def relay(
    message: Message,
    album: list[Message],
    to_id: int,
    bot: Bot,
    settings: Settings,
    session: AsyncSession,
) -> None:
    ids, chat = [item.message_id for item in album], message.chat
    try:
        if to_id == min(settings.admin_ids):
            sent = await bot.forward_messages(to_id, chat.id, ids)
            places = [each.message_id for each in sent]
            if message.edit_date or message.forward_origin:  # a forward names only its first author
                what = "Edited" if message.edit_date else "Forwarded"
                note = Text(f"{what} by ", chat.full_name, f", id {chat.id}.")
                places.append((await bot.send_message(to_id, **note.as_kwargs())).message_id)
            session.add_all(Relayed(message_id=place, user_id=chat.id) for place in places)
        else:  # a copy does not show who the admin is
            if message.edit_date:
                await bot.send_message(to_id, "A correction:")
            sent = await bot.copy_messages(to_id, chat.id, ids)
        problem = "Telegram left it out" if len(sent) < len(ids) else None
    except (TelegramBadRequest, TelegramForbiddenError) as error:
        problem = error.message
    if problem:
        await message.reply(f"Not delivered: {problem}", parse_mode=None)


@router.message(is_admin, flags={"collect_album": True})
async def explain_replies(message: Message) -> None:
    await message.reply("That went to nobody. To answer someone, reply to their message.")
