"""A table of users, and /broadcast to them all for admins: as a text, a caption or a reply.

Each job sends to a few users and stores the next job, so a restart goes on where it stopped. Only
those few can repeat after a kill. It leaves out albums and cancelling. This has tables: run
`make migration` after copying it.
"""

import asyncio
from collections import Counter
from typing import Any

from aiogram import Bot, F, Router
from aiogram.exceptions import TelegramAPIError, TelegramForbiddenError
from aiogram.filters import Command, CommandObject
from aiogram.methods import SendMessage
from aiogram.types import ChatMemberUpdated, Message, TelegramObject
from sqlalchemy import BigInteger, func, select, update
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from aiogram_keel import DependHandler, Jobs, Transaction
from filters.admin import require_admin
from middlewares import Data, Handler

router = Router(name=__name__)

AT_ONCE, PAUSE = 5, 0.2  # at most 25 a second, under Telegram's limit of about 30


class Base(DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(BigInteger, primary_key=True, autoincrement=False)
    blocked: Mapped[bool] = mapped_column(default=False)


async def known_among(db: Transaction, ids: list[int]) -> set[int]:
    return set((await db.execute(select(User.id).where(User.id.in_(ids)))).scalars())


async def add_users(db: Transaction, ids: list[int]) -> None:
    await db.execute(db.database.insert(User).on_conflict_do_nothing(), [{"id": i} for i in ids])


async def remember_user(handler: Handler, message: TelegramObject, data: Data) -> Any:
    """Outer, so it sees all who write in private. Include this router before your others."""
    db, chat = data["db"], data["event_chat"]
    if chat.type == "private" and chat.id not in await db.look_up(known_among, chat.id):
        db.defer(add_users, chat.id)  # a crowd of newcomers shares one query and one commit
        await db.commit()  # now, so that the handler runs with no lock held
    return await handler(message, data)


router.message.outer_middleware(remember_user)


@router.my_chat_member(F.chat.type == "private")
async def note_block(change: ChatMemberUpdated, session: AsyncSession) -> None:
    await session.merge(User(id=change.chat.id, blocked=change.new_chat_member.status == "kicked"))


@router.message(
    Command("broadcast"),
    F.chat.type == "private",
    DependHandler(require_admin),
    flags={"collect_album": True},
)
async def begin(message: Message, command: CommandObject, jobs: Jobs) -> SendMessage:
    # As HTML, the words after the command keep their links and styles.
    words = message.html_text.replace(f"/{command.command}", "", 1)
    words = (
        words.replace(f"@{command.mention}", "", 1).strip() if command.mention else words.strip()
    )
    replied = message.reply_to_message
    replied = None if replied and replied.forum_topic_created else replied
    if message.media_group_id or (replied and replied.media_group_id):
        return message.answer("Nothing was sent: a broadcast is one message, and not an album.")
    if replied and (command.args or message.caption):
        return message.answer("Nothing was sent. Reply with /broadcast alone, or do not reply.")
    letter: dict[str, Any] = {"from_chat_id": message.chat.id, "message_id": message.message_id}
    if message.caption:
        letter |= {"caption": words, "parse_mode": "HTML"}
    elif command.args:
        letter = {"text": words, "parse_mode": "HTML"}
    elif replied:
        letter["message_id"] = replied.message_id
    else:
        return message.answer("Write /broadcast and the text, or send it as a reply or a caption.")
    await jobs.later(0, send_next, letter=letter, admin_id=message.chat.id, after=0, counts={})
    return message.answer("Sending. I will report at the end.")


async def send_next(
    bot: Bot,
    session: AsyncSession,
    jobs: Jobs,
    letter: dict[str, Any],
    admin_id: int,
    after: int,
    counts: dict[str, int],
) -> SendMessage | None:
    users = select(User.id).where(User.id > after, ~User.blocked).order_by(User.id).limit(AT_ONCE)
    ids = list(await session.scalars(users))
    skipped = select(func.count()).where(User.id > after, User.blocked)
    skipped = skipped.where(User.id < ids[-1]) if ids else skipped
    totals = Counter(counts) + Counter(blocked=await session.scalar(skipped) or 0)
    if not ids:
        report = ", ".join(f"{totals[kind]} {kind}" for kind in ("sent", "blocked", "failed"))
        return SendMessage(chat_id=admin_id, text=f"The broadcast is over: {report}.")
    results = await asyncio.gather(*(send(bot, user_id, letter) for user_id in ids))
    # The writes come after the sends, so that no lock is held while Telegram is asked.
    if blocked := [each for each, result in zip(ids, results, strict=True) if result == "blocked"]:
        await session.execute(update(User).where(User.id.in_(blocked)).values(blocked=True))
    counts = dict(totals + Counter(results))
    await jobs.later(
        PAUSE, send_next, letter=letter, admin_id=admin_id, after=ids[-1], counts=counts
    )
    return None


async def send(bot: Bot, user_id: int, letter: dict[str, Any]) -> str:
    try:
        await (bot.send_message if "text" in letter else bot.copy_message)(user_id, **letter)
    except TelegramAPIError as error:
        return "blocked" if isinstance(error, TelegramForbiddenError) else "failed"
    return "sent"
