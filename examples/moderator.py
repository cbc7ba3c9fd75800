"""Deletes banned words, mutes a newcomer until they press a button, and gives admins /mute.

Make the bot an admin of the group, with the rights to delete messages and to restrict members.
"""

import re
from datetime import timedelta

from aiogram import Bot, F, Router
from aiogram.filters import Command
from aiogram.filters.callback_data import CallbackData
from aiogram.types import CallbackQuery, Chat, ChatPermissions, Message, User
from aiogram.utils.formatting import Text
from aiogram.utils.keyboard import InlineKeyboardBuilder

router = Router(name=__name__)
router.message.filter(F.chat.type == "supergroup")
router.edited_message.filter(F.chat.type == "supergroup")

BANNED_WORDS = re.compile(r"\b(casino|jackpot)\b", re.IGNORECASE)
MUTED = ChatPermissions(can_send_messages=False)
FREE = ChatPermissions.model_validate(dict.fromkeys(ChatPermissions.model_fields, True))


class Human(CallbackData, prefix="human"):
    user_id: int


async def has_banned_word(message: Message) -> bool:
    return bool(BANNED_WORDS.search(message.text or message.caption or ""))


async def is_chat_admin(message: Message, bot: Bot, sender: User | Chat) -> bool:
    """An anonymous admin writes as the group itself."""
    admins = await bot.get_chat_administrators(message.chat.id)
    return sender.id in {message.chat.id, *(admin.user.id for admin in admins)}


# With no limit, or a spammer's twenty-first message would stay.
@router.message(has_banned_word, flags={"rate_limit": "off"})
@router.edited_message(has_banned_word, flags={"rate_limit": "off"})
async def delete_banned_word(message: Message) -> None:
    await message.delete()


@router.message(F.new_chat_members.as_("newcomers"))
async def greet(message: Message, newcomers: list[User]) -> None:
    for user in newcomers:
        # Someone who is muted already must not get free by leaving and joining again.
        if not user.is_bot and (await message.chat.get_member(user.id)).status == "member":
            await message.chat.restrict(user.id, MUTED)
            button = InlineKeyboardBuilder().button(
                text="I am human", callback_data=Human(user_id=user.id)
            )
            text = Text("Welcome, ", user.full_name, "! Press the button to be able to write.")
            await message.answer(**text.as_kwargs(), reply_markup=button.as_markup())


@router.callback_query(Human.filter())
async def let_in(callback: CallbackQuery, callback_data: Human) -> None:
    if callback.from_user.id != callback_data.user_id:
        await callback.answer("This button is for the newcomer.")
    elif isinstance(greeting := callback.message, Message):
        await greeting.chat.restrict(callback.from_user.id, FREE)
        await callback.answer("You can write now.")
        await greeting.delete()


@router.message(Command("mute"), is_chat_admin)
async def mute(message: Message) -> None:
    if not (message.reply_to_message and (user := message.reply_to_message.from_user)):
        await message.reply("Send /mute as a reply to one of their messages.")
    elif (await message.chat.get_member(user.id)).status in ("creator", "administrator"):
        await message.reply("An admin cannot be muted.")
    else:
        await message.chat.restrict(user.id, MUTED, until_date=timedelta(hours=1))
        await message.reply(**Text(user.full_name, " is muted for an hour.").as_kwargs())
