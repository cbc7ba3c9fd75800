import os
import signal
import time
from pathlib import Path

from aiogram import F, Router
from aiogram.filters import Command, StateFilter
from aiogram.types import InlineKeyboardButton, InlineKeyboardMarkup

import storage
from bot import bot, log_bot

router = Router()


def die_if(moment):
    if Path(moment).exists():
        Path(moment).unlink()
        os.kill(os.getpid(), signal.SIGKILL)


@router.message(Command("start"))
async def start(message, settings, state, jobs=None):
    await state.set_state("naming")
    await bot.send_message(message.chat.id, f"*Hello* from {settings} {isinstance(jobs, str)}")


@router.message(Command("buy"))
async def buy(message, state):
    die_if("before")
    count = await storage.charge(message.chat.id, state)
    die_if("after")
    await message.reply(f"Charged {count}")


@router.message(Command("count"))
async def count(message, state):
    return message.answer(f"Count {await storage.count(message.chat.id, state)}")


@router.message(Command("late"))
async def lateness(message):
    await log_bot.send_message(
        message.chat.id, str(abs(time.time() - message.date.timestamp()) > 60)
    )


@router.message(Command("bug"))
async def bug(message):
    if Path("broken").exists():
        raise KeyError("price")
    await message.answer("Mended")


@router.message(StateFilter("naming"), F.text)
async def name(message, state):
    await state.set_state(None)
    keys = [[InlineKeyboardButton(text="Tea", callback_data="tea")]]
    await message.answer(message.text, reply_markup=InlineKeyboardMarkup(inline_keyboard=keys))


@router.callback_query()
async def choose(press):
    await press.answer("Chosen")


@router.message()
async def echo(message):
    await message.answer("What")
