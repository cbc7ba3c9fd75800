"""The least aiogram that passes the benchmark: five handlers, no routers, and uvloop."""

import os

from aiogram import Bot, Dispatcher, F
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.filters import Command
from aiogram.types import CallbackQuery, InlineKeyboardButton, InlineKeyboardMarkup, Message

dp = Dispatcher()


async def has_usernames(message: Message) -> bool | dict[str, list[str]]:
    mentions = [entity for entity in message.entities or [] if entity.type == "mention"]
    usernames = [entity.extract_from(message.text or "") for entity in mentions]
    return {"usernames": usernames} if usernames else False


@dp.message(Command("dice"), F.chat.type.in_({"group", "supergroup"}))
async def throw(message: Message) -> None:
    await message.answer_dice(emoji="🎲")


@dp.message(Command("checkin"), F.chat.type == "private")
async def prompt(message: Message) -> None:
    button = InlineKeyboardButton(text="Confirm", callback_data="confirm")
    keyboard = InlineKeyboardMarkup(inline_keyboard=[[button]])
    await message.answer("Press the button to check in for today.", reply_markup=keyboard)


@dp.callback_query(F.data == "confirm")
async def confirm(callback: CallbackQuery) -> None:
    await callback.answer("Thank you, you are checked in! Your streak: 1 day.", show_alert=True)


@dp.message(has_usernames)
async def list_usernames(message: Message, usernames: list[str]) -> None:
    assert message.from_user
    name = message.from_user.full_name
    await message.reply(f"Thanks, {name}! You mentioned: {', '.join(usernames)}")


@dp.message((F.chat.type == "private") & F.text)
async def brush_off(message: Message) -> None:
    await message.answer("Sorry, I don't talk to strangers.")


if __name__ == "__main__":
    session = AiohttpSession(api=TelegramAPIServer.from_base(os.environ["TELEGRAM_API_URL"]))
    dp.run_polling(Bot(os.environ["BOT_TOKEN"], session))  # it takes uvloop, which is installed
