"""/ban, /unban and /stats: a guard, and an argument that a dependency parses."""

import re
import time
from datetime import timedelta
from typing import Annotated

from aiogram import Router
from aiogram.filters import CommandObject
from aiogram.types import Message

from aiogram_keel import Depend, DependExit, DependHandler, Metrics, Transaction, Translator
from config.clock import Clock
from config.settings import Settings
from filters.admin import require_admin
from filters.chat_type import ChatTypeFilter
from filters.command import TypedCommand
from storage.bans import Bans

_LINES_A_MESSAGE = 40


def parse_target(message: Message, command: CommandObject, tr: Translator) -> int | DependExit:
    argument = (command.args or "").strip()
    if re.fullmatch(r"-?[1-9][0-9]{0,18}", argument) and abs(int(argument)) < 2**63:
        return int(argument)
    return DependExit(message, text=tr("ban-usage", command=command.command.lower()))


Target = Annotated[int, Depend(parse_target)]


async def ban(
    message: Message,
    target: Target,
    bans: Bans,
    db: Transaction,
    settings: Settings,
    tr: Translator,
) -> None:
    if target in settings.admin_ids:
        await message.answer(tr("ban-admin"))
        return
    await bans.add(db, target)
    await message.answer(tr("banned", id=target))


async def unban(
    message: Message, target: Target, bans: Bans, db: Transaction, tr: Translator
) -> None:
    await bans.remove(db, target)
    await message.answer(tr("unbanned", id=target))


async def show_stats(
    message: Message, counter: int, metrics: Metrics, clock: Clock, db: Transaction, tr: Translator
) -> None:
    uptime = timedelta(seconds=int(time.monotonic() - metrics.started))
    lines = [tr("stats-totals", uptime=str(uptime), updates=counter)]
    lines.append(tr("stats-time", time=f"{clock.now():%Y-%m-%d %H:%M %Z}"))
    lines += [await feature_line(db, tr) for feature_line in metrics.stats_lines]
    lines.append(tr("stats-handlers"))
    for name, (calls, seconds) in metrics.handler_totals().items():
        ms, failed = f"{seconds / calls * 1000:.1f}", metrics.failed.get(name, 0)
        line = tr("stats-handler", name=name, calls=calls, ms=ms)
        lines.append(f"{line}, {tr('stats-failed', count=failed)}")
    for start in range(0, len(lines), _LINES_A_MESSAGE):
        await message.answer("\n".join(lines[start : start + _LINES_A_MESSAGE]))


def create_router() -> Router:
    router = Router(name=__name__)
    router.message.filter(ChatTypeFilter("private"))
    guard = DependHandler(require_admin)
    flags = {"menu": "admin", "repeatable": True}  # a second run after a crash does no harm
    router.message.register(ban, TypedCommand("ban"), guard, flags=dict(flags))
    router.message.register(unban, TypedCommand("unban"), guard, flags=dict(flags))
    router.message.register(show_stats, TypedCommand("stats"), guard, flags=dict(flags))
    return router
