"""A person's own language and time zone. Try /language, /timezone Asia/Tokyo and /alarm 09:00.

Its texts are in locales/*/preferences.ftl. This has tables: run `make migration` after copying it.
"""

import asyncio
import re
from contextlib import suppress
from datetime import datetime, time, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from aiogram import Bot, Dispatcher, F, Router
from aiogram.exceptions import TelegramAPIError
from aiogram.filters import Command, CommandObject
from aiogram.filters.callback_data import CallbackData
from aiogram.types import BotCommandScopeChat, CallbackQuery, Message, TelegramObject, User
from aiogram.utils.keyboard import InlineKeyboardBuilder
from cachetools import LRUCache
from sqlalchemy import BigInteger, select
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from aiogram_keel import Clock, Jobs, Transaction, Translator, translators, values
from keyboards.menu import by_menu_code, get_menu
from middlewares import Data, Handler

router = Router(name=__name__)


class Base(DeclarativeBase):
    pass


class Preference(Base):
    __tablename__ = "preferences"
    user_id: Mapped[int] = mapped_column(BigInteger, primary_key=True, autoincrement=False)
    language: Mapped[str | None]
    timezone: Mapped[str | None]


class Speak(CallbackData, prefix="speak"):
    language: str


async def read_preferences(db: Transaction, ids: list[int]) -> dict[int, Any]:
    rows = await db.execute(select(Preference.__table__).where(Preference.user_id.in_(ids)))
    return {row.user_id: row for row in rows}


async def choices_of(db: Transaction, user_id: int, clock: Clock) -> tuple[str | None, tzinfo]:
    row = (await db.look_up(read_preferences, user_id)).get(user_id)  # a crowd shares one query
    return row and row.language, ZoneInfo(row.timezone) if row and row.timezone else clock.timezone


async def store(db: Transaction, user: User, **choice: str) -> None:
    add = db.database.insert(Preference).values(user_id=user.id, **choice)
    await db.execute(add.on_conflict_do_update(index_elements=["user_id"], set_=choice))
    await db.commit()  # so that no lock is held while Telegram is asked


async def apply_preferences(handler: Handler, update: TelegramObject, data: Data) -> Any:
    """Outer, on the update, so every router gets this `tr`. Passes on `zone` too."""
    data["zone"] = data["clock"].timezone
    if user := data.get("event_from_user"):
        language, data["zone"] = await choices_of(data["db"], user.id, data["clock"])
        data["tr"] = data["tr"].in_language(language)
        is_typed = F.message.text.resolve(update)  # a payment or a press must not wait for a menu
        if language and is_typed and user.id not in data["own_menus"]:  # a deploy adds commands
            await set_menu(data["bot"], data["dispatcher"], user, data["tr"])
    return await handler(update, data)


async def set_menu(bot: Bot, dispatcher: Dispatcher, user: User, tr: Translator) -> None:
    """An admin already has a menu for each code, and that would come before one with none."""
    is_admin = user.id in dispatcher["settings"].admin_ids
    menu = get_menu(dispatcher, "admin" if is_admin else "private", tr)
    menu = dispatcher.workflow_data.get("set_by_hand", []) + menu
    dispatcher["own_menus"][user.id] = True
    with suppress(TelegramAPIError, TimeoutError):  # the bot works without a menu
        async with asyncio.timeout(2):
            for code in [None, *by_menu_code()] if is_admin else [None]:
                await bot.set_my_commands(menu, BotCommandScopeChat(chat_id=user.id), code)


@router.startup()
async def install(dispatcher: Dispatcher) -> None:
    dispatcher["own_menus"] = LRUCache(100_000)  # those that this process has set
    dispatcher.update.outer_middleware(apply_preferences)


@router.message(Command("language"), flags={"menu": "private"})
async def offer_languages(message: Message, tr: Translator) -> None:
    buttons = InlineKeyboardBuilder()
    for language in translators():
        buttons.button(text=language, callback_data=Speak(language=language))
    await message.answer(tr("language-prompt"), reply_markup=buttons.adjust(4).as_markup())


@router.callback_query(Speak.filter(F.language.func(lambda name: name in translators())))
async def choose_language(
    press: CallbackQuery,
    callback_data: Speak,
    bot: Bot,
    dispatcher: Dispatcher,
    db: Transaction,
    tr: Translator,
) -> None:
    await store(db, press.from_user, language=callback_data.language)
    tr = tr.in_language(callback_data.language)
    await press.answer(tr.unescaped("language-chosen"))
    await set_menu(bot, dispatcher, press.from_user, tr)


@router.message(Command("timezone"), F.from_user.as_("user"), flags={"menu": "private"})
async def choose_zone(
    message: Message,
    command: CommandObject,
    user: User,
    db: Transaction,
    clock: Clock,
    tr: Translator,
) -> None:
    try:
        zone = values.parse_timezone((command.args or "").strip().replace(" ", "_"))
    except ValueError:
        await message.answer(tr("timezone-usage"))
        return
    await store(db, user, timezone=zone.key)
    await message.answer(tr("timezone-chosen", time=f"{clock.now().astimezone(zone):%H:%M}"))


@router.message(Command("alarm"), flags={"menu": "private"})
async def set_alarm(
    message: Message, command: CommandObject, jobs: Jobs, clock: Clock, zone: tzinfo, tr: Translator
) -> None:
    asked = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", (command.args or "").strip())
    if not asked or message.chat.type != "private":
        await message.answer(tr("alarm-usage"))
        return
    now = clock.now().astimezone(zone)
    moment = datetime.combine(now, time(int(asked[1]), int(asked[2])), zone)
    moment += timedelta(days=moment <= now)
    await jobs.later(moment, ring, user_id=message.chat.id, usual=tr.language)
    await message.answer(tr("alarm-set", time=f"{moment:%H:%M}"))


async def ring(
    bot: Bot, db: Transaction, clock: Clock, tr: Translator, user_id: int, usual: str
) -> None:
    """A job's own `tr` speaks DEFAULT_LANGUAGE, as it has no user."""
    language, zone = await choices_of(db, user_id, clock)
    now = f"{clock.now().astimezone(zone):%H:%M}"
    await bot.send_message(user_id, tr.in_language(language or usual)("alarm-rings", time=now))
