"""Deletes banned words, mutes a newcomer until they press a button, and gives admins /mute.

Make the bot an admin of the group, with the rights to delete messages and to restrict members.
It leaves out removing those who never press, and banning channels. This has tables: run
`make migration` after copying it.
"""

import asyncio
import logging
import re
from contextlib import suppress
from datetime import timedelta
from weakref import WeakValueDictionary

from aiogram import Bot, F, Router
from aiogram.exceptions import TelegramAPIError, TelegramBadRequest
from aiogram.filters import (
    JOIN_TRANSITION,
    LEAVE_TRANSITION,
    ChatMemberUpdatedFilter,
    Command,
    or_f,
)
from aiogram.filters.callback_data import CallbackData
from aiogram.types import CallbackQuery, Chat, ChatMemberUpdated, ChatPermissions, Message, User
from aiogram.utils.formatting import Text
from aiogram.utils.keyboard import InlineKeyboardBuilder
from cachetools import TTLCache
from sqlalchemy import BigInteger, delete, update
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from aiogram_keel import Transaction
from middlewares.kinds import is_written

router = Router(name=__name__)
router.message.filter(F.chat.type == "supergroup")
router.edited_message.filter(F.chat.type == "supergroup")
router.chat_member.filter(F.chat.type == "supergroup")

BANNED_WORDS = re.compile(r"\b(casino|jackpot)\b", re.IGNORECASE)
MUTED = ChatPermissions(can_send_messages=False)
FREE = ChatPermissions.model_validate(dict.fromkeys(ChatPermissions.model_fields, True))
# With no limit, and past any flood wait, or a spammer's twenty-first message would stay.
THROUGH_A_RAID = {"rate_limit": "off", "unordered": True}
greeting = WeakValueDictionary[tuple[int, int], asyncio.Lock]()  # by chat and user
albums: TTLCache[str, dict[int, bool]] = TTLCache(10_000, 48 * 3600)  # those that this process saw


class Base(DeclarativeBase):
    type_annotation_map = {int: BigInteger}  # noqa: RUF012


class Newcomer(Base):
    """Someone whom the bot has muted, and whose mute the button may therefore lift."""

    __tablename__ = "newcomers"
    chat_id: Mapped[int] = mapped_column(primary_key=True)
    user_id: Mapped[int] = mapped_column(primary_key=True)
    greeting_id: Mapped[int | None]  # the message with their button, until they leave


class Human(CallbackData, prefix="human"):
    user_id: int


def turn_of(chat: Chat, user: User) -> asyncio.Lock:
    """A newcomer is greeted once, and their press waits for the mute that it is to lift."""
    return greeting.setdefault((chat.id, user.id), asyncio.Lock())


async def has_banned_word(message: Message) -> bool:
    """Or another item of its album has. Those come one by one, and any can have the caption."""
    is_banned = bool(BANNED_WORDS.search(message.text or message.caption or ""))
    if not message.media_group_id:
        return is_banned
    items = albums.setdefault(message.media_group_id, {})
    items[message.message_id] = is_banned
    return any(items.values())


async def is_chat_admin(message: Message, bot: Bot, sender: User | Chat) -> bool:
    """An anonymous admin writes as the group itself."""
    admins = await bot.get_chat_administrators(message.chat.id)
    return sender.id in {message.chat.id, *(admin.user.id for admin in admins)}


async def is_from_a_newcomer(message: Message, session: AsyncSession) -> bool:
    """They can write between their join and the mute."""
    key = message.chat.id, message.from_user and message.from_user.id
    return is_written(message) and bool(await session.get(Newcomer, key))


@router.message(or_f(has_banned_word, is_from_a_newcomer), flags=THROUGH_A_RAID)
@router.edited_message(has_banned_word, flags=THROUGH_A_RAID)
async def delete_spam(message: Message, bot: Bot) -> None:
    items = albums.get(message.media_group_id or "", {message.message_id: True})
    await bot.delete_messages(message.chat.id, sorted(items))


async def note_newcomers(
    event: Message | ChatMemberUpdated, db: Transaction
) -> dict[str, list[User]]:
    """A filter, as filters keep the chat's order: the row is there before their first message."""
    users = event.new_chat_members if isinstance(event, Message) else [event.new_chat_member.user]
    for user in users or ():
        # If an admin has muted them, joining again must not free them.
        if not user.is_bot and (await event.chat.get_member(user.id)).status == "member":
            add = db.database.insert(Newcomer).values(chat_id=event.chat.id, user_id=user.id)
            await db.execute(add.on_conflict_do_nothing())
            await db.commit()
    return {"users": users or []}


# A join is reported as a message, as a change of member, or as both.
@router.message(F.new_chat_members, note_newcomers, flags=THROUGH_A_RAID)
@router.chat_member(ChatMemberUpdatedFilter(JOIN_TRANSITION), note_newcomers, flags=THROUGH_A_RAID)
async def on_join(
    _event: object, event_chat: Chat, users: list[User], session: AsyncSession
) -> None:
    for user in users:
        async with turn_of(event_chat, user):
            await greet(event_chat, user, session)
            await session.commit()


@router.chat_member(ChatMemberUpdatedFilter(LEAVE_TRANSITION))
async def on_leave(change: ChatMemberUpdated, session: AsyncSession) -> None:
    """Leaving lifts no mute, so they will need a new button."""
    if newcomer := await session.get(Newcomer, (change.chat.id, change.new_chat_member.user.id)):
        await withdraw(change.chat, newcomer.greeting_id)
        newcomer.greeting_id = None


@router.chat_member()
async def on_change(change: ChatMemberUpdated, bot: Bot, session: AsyncSession) -> None:
    if change.from_user.id != bot.id:  # an admin has decided, and the button must not undo that
        await forget(change.chat, change.new_chat_member.user, session)


async def greet(chat: Chat, user: User, session: AsyncSession) -> None:
    newcomer = await session.get(Newcomer, (chat.id, user.id))
    if not newcomer or newcomer.greeting_id:
        return
    button = InlineKeyboardBuilder().button(text="I am human", callback_data=Human(user_id=user.id))
    text = Text("Welcome, ", user.full_name, "! Press the button to be able to write.")
    assert chat.bot
    try:  # the button comes first, so that nobody is muted without one
        sent = await chat.bot.send_message(
            chat.id, **text.as_kwargs(), reply_markup=button.as_markup()
        )
    except TelegramAPIError:  # such as a closed General topic
        if (await chat.get_member(user.id)).status == "restricted":
            await chat.restrict(user.id, FREE)
        await forget(chat, user, session)
        return
    change = update(Newcomer).filter_by(chat_id=chat.id, user_id=user.id)
    is_still_new = await session.scalar(
        change.values(greeting_id=sent.message_id).returning(Newcomer.user_id)
    )
    await session.commit()  # an admin may have decided during a flood wait
    try:
        if is_still_new and await chat.restrict(user.id, MUTED):
            return
    except TelegramBadRequest:  # logged with its traceback, so the bot's admins are told
        logging.getLogger(__name__).exception("A newcomer could not be muted")
    await withdraw(chat, sent.message_id)
    await forget(chat, user, session)


async def withdraw(chat: Chat, greeting_id: int | None) -> None:
    """After two days a message cannot be deleted, but it can still lose its button."""
    if greeting_id and chat.bot:
        try:
            await chat.delete_message(greeting_id)
        except TelegramBadRequest:
            with suppress(TelegramBadRequest):  # it may be gone already
                await chat.bot.edit_message_reply_markup(chat_id=chat.id, message_id=greeting_id)


async def forget(chat: Chat, user: User, session: AsyncSession) -> None:
    await session.execute(delete(Newcomer).filter_by(chat_id=chat.id, user_id=user.id))


@router.callback_query(Human.filter())
async def let_in(callback: CallbackQuery, callback_data: Human, session: AsyncSession) -> None:
    if callback.from_user.id != callback_data.user_id or not callback.message:
        await callback.answer("This button is for the newcomer.")
        return
    chat, user = callback.message.chat, callback.from_user
    async with turn_of(chat, user):
        member = await chat.get_member(user.id)
    if getattr(member, "can_send_messages", member.status != "kicked"):  # as after a double tap
        await callback.answer("You are not muted here.")
    elif is_timed(member) or not await session.get(Newcomer, (chat.id, user.id)):
        await callback.answer("An admin has decided this.")
        return
    else:
        await chat.restrict(user.id, FREE)
        await callback.answer("You can write now.")
    await withdraw(chat, callback.message.message_id)
    await forget(chat, user, session)


def is_timed(member: object) -> bool:
    """The bot's own mute has no end."""
    return bool((until := getattr(member, "until_date", None)) and until.timestamp() > 0)


@router.message(Command("mute"), is_chat_admin)
async def mute(message: Message, session: AsyncSession) -> None:
    target = message.reply_to_message
    # In a topic, a message that replies to nothing comes as a reply to the topic's first.
    if not (target and target.from_user) or target.forum_topic_created:
        await message.reply("Send /mute as a reply to one of their messages.")
    elif target.sender_chat:  # its `from_user` is a placeholder that all channels share
        await message.reply("That was posted as a channel or a group, which cannot be muted.")
    elif (await message.chat.get_member(target.from_user.id)).status in (
        "creator",
        "administrator",
    ):
        await message.reply("An admin cannot be muted.")
    else:
        await message.chat.restrict(target.from_user.id, MUTED, until_date=timedelta(hours=1))
        await message.reply(
            **Text(target.from_user.full_name, " is muted for an hour.").as_kwargs()
        )
        await forget(message.chat, target.from_user, session)
