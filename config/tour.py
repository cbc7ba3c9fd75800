"""The conversation of `bot.py demo`. A tour.py beside bot.py can add scenes to it."""

import importlib
import logging
from collections.abc import Awaitable, Callable
from importlib.util import find_spec

from aiogram import Router
from aiogram.filters import Command
from aiogram.types import Message

from aiogram_keel import translators
from aiogram_keel.testing import Person, Tour, World
from config import ROOT

SILENCE, ANYTHING = Tour.SILENCE, Tour.ANYTHING
tr = translators()["en"]


async def start(tour: Tour, world: World) -> None:
    """What the bot can do"""
    await tour.say(world.alisa, "/start", ANYTHING)  # it is the first thing that a fork changes


async def unknown(tour: Tour, world: World) -> None:
    """What nobody else takes"""
    await tour.say(world.alisa, "/teleport", tr("unknown-command"))
    await tour.press(world.alisa, "an old button", "spinner")


async def admin(tour: Tour, world: World) -> None:
    """Admins, and a guard for everyone else"""
    stranger = world.stranger
    await tour.say(stranger, "/stats", tr("admins-only"))
    await tour.say(world.admin, f"/ban {stranger.id}", tr("banned", id=stranger.id))
    await tour.say(stranger, "/stats", SILENCE)
    await tour.say(world.admin, f"/unban {stranger.id}", tr("unbanned", id=stranger.id))
    await tour.say(world.admin, "/stats", "admin.ban: 1")


async def flood(tour: Tour, world: World) -> None:
    """The rate limit"""
    count = world.services.settings.rate_limit.updates + 5
    spammer = Person(world, 5000000002, "Spammer")
    commands = [spammer.message("/spam") for _ in range(count)]
    await tour.step(f"Spammer sends {count} commands at once", commands, tr("slow-down"))


async def _failures(tour: Tour, world: World) -> None:
    """A bug, an alert, and the repair"""
    prices: dict[str, int] = {}

    async def order(message: Message) -> None:
        await message.answer(f"That is {prices['tea']} Stars.")

    world.dp.include_router(Router()).message.register(order, Command("order"))
    logging.disable(logging.ERROR)  # this traceback is a part of the show
    try:
        await tour.say(world.bob, "/order", tr("apology"))
    finally:
        logging.disable(logging.NOTSET)
    if world.settings.alerts:
        tour.show("The admin is told", await world.clock.advance(seconds=5), "KeyError")
    else:
        await tour.say(world.admin, "/failed", "KeyError")
    prices["tea"] = 5
    print("  ~ The bug is fixed ~")
    (retry, _drop) = world.admin.sees().last.keys
    await tour.step("Admin presses “Retry”", [world.admin.button(retry["callback_data"])], "1")
    print(f"    bot, to Bob: {(await world.bob.wait_for('5 Stars')).text}")


# Each scene is played as long as its module exists, so a fork can delete a feature.
SCENES: dict[str, Callable[[Tour, World], Awaitable[None]]] = {
    "handlers.start": start,
    "handlers.unknown": unknown,
    "handlers.admin": admin,
    "middlewares.throttling": flood,
    "handlers.failures": _failures,
}


async def play(world: World) -> int:
    """Return how many steps got no fitting answer."""
    tour = Tour(world)
    more = importlib.import_module("tour").SCENES if (ROOT / "tour.py").exists() else {}
    scenes = {"handlers.start": start} | more | SCENES
    for module, scene in scenes.items():
        is_unwired = scene is _failures and module not in (r.name for r in world.dp.chain_tail)
        if find_spec(module) and not is_unwired:
            print(f"\n{scene.__doc__}  ({module.replace('.', '/')}.py)")
            try:
                await scene(tour, world)
            except Exception as error:  # such as for a text that a fork has removed
                tour.misses += 1
                print(f"    !!! the scene broke off: {error!r}")
    return tour.misses
