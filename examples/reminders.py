"""/remind 10m text, and a digest for the admins each morning. Both outlive a restart.

It leaves out listing and cancelling reminders: give each a `key`, and call `jobs.cancel(key)`.
"""

import re
from contextlib import suppress

from aiogram import Bot, Router
from aiogram.exceptions import TelegramBadRequest, TelegramForbiddenError
from aiogram.filters import Command, CommandObject
from aiogram.methods import SendMessage
from aiogram.types import Message

from aiogram_keel import Jobs
from config.clock import Clock
from config.settings import Settings

router = Router(name=__name__)

SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


@router.message(Command("remind"))
async def remind(message: Message, command: CommandObject, jobs: Jobs) -> SendMessage:
    if message.chat.type != "private":
        return message.answer("Reminders work in a private chat with me.")
    if not (asked := re.fullmatch(r"(\d{1,5})([smhd])\s+(.+)", command.args or "", re.DOTALL)):
        return message.answer("Write it as: /remind 10m Take the cake out")
    seconds = int(asked[1]) * SECONDS[asked[2]]
    await jobs.later(seconds, tell, chat_id=message.chat.id, text=f"⏰ {asked[3]}")
    return message.answer(f"I will remind you in {asked[1]}{asked[2]}.")


async def tell(bot: Bot, chat_id: int, text: str) -> None:
    with suppress(TelegramForbiddenError, TelegramBadRequest):  # they have left: do not try again
        await bot.send_message(chat_id, text, parse_mode=None)


async def send_digest(bot: Bot, settings: Settings, clock: Clock) -> None:
    for admin_id in settings.admin_ids:
        await tell(bot, admin_id, f"Good morning! It is {clock.now():%A}.")


@router.startup()
async def schedule_digest(jobs: Jobs) -> None:
    jobs.cron("0 9 * * *", send_digest)
