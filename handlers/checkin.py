"""A daily check-in: an inline button, an alert, and a middleware on this router alone."""

from aiogram import Router
from aiogram.methods import AnswerCallbackQuery
from aiogram.types import CallbackQuery, Message

from aiogram_keel import Metrics, Transaction, Translator
from config.clock import Clock
from filters.chat_type import ChatTypeFilter
from filters.command import TypedCommand
from keyboards.checkin import Confirm, get_checkin_kb
from middlewares.weekend import WeekendMessageMiddleware
from storage import checkins


async def prompt(message: Message, tr: Translator) -> None:
    await message.answer(tr("checkin-prompt"), reply_markup=get_checkin_kb(tr))


async def confirm(
    callback: CallbackQuery, clock: Clock, db: Transaction, tr: Translator
) -> AnswerCallbackQuery:
    now = clock.now()
    streak = await checkins.add(db, callback.from_user, now, clock.workday_before(now.date()))
    text = tr("checkin-thanks", streak=streak) if streak else tr("checkin-again")
    # Returned, not awaited: it goes out after the commit, so nobody is thanked for a lost row.
    return callback.answer(text, show_alert=True)


async def _add_to_stats(metrics: Metrics, clock: Clock) -> None:
    async def count_today(db: Transaction, tr: Translator) -> str:
        return tr("checkin-stats", count=await checkins.count(db, clock.now().date()))

    metrics.stats_lines.append(count_today)


def create_router(clock: Clock) -> Router:
    router = Router(name=__name__)
    router.startup.register(_add_to_stats)
    router.message.filter(ChatTypeFilter("private"))
    router.message.middleware(WeekendMessageMiddleware(clock))
    router.message.register(prompt, TypedCommand("checkin"), flags={"menu": "private"})
    router.callback_query.register(confirm, Confirm.filter())
    return router
