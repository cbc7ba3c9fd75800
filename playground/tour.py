"""A conversation that shows every feature, and checks each answer as it goes."""

import itertools
import textwrap
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta
from importlib.util import find_spec
from typing import Any

from config.texts import translators
from playground.conversation import (
    CHANNEL,
    CHANNEL_POST,
    FRIDAY,
    GROUP,
    MONDAY,
    PHOTO,
    SATURDAY,
    Person,
    World,
)
from playground.conversation._answers import describe_call
from playground.simulator import Call, Json

SILENCE = "(silence)"
ANYTHING = "any answer"
tr = translators()["en"]


def describe(call: Call) -> str:
    return describe_call(call)


class Tour:
    def __init__(self, world: World) -> None:
        self.world = world
        self.misses = 0

    def move_to(self, moment: datetime) -> None:
        self.world.clock.move_to(moment)
        print(f"  ~ {moment:%A} ~")

    async def step(self, label: str, updates: list[Json], expect: str | list[str]) -> None:
        answer = await self.world.deliver(*updates)
        shown = "\n".join(map(describe, answer.calls)) or SILENCE
        runs = ((line, len(list(same))) for line, same in itertools.groupby(shown.splitlines()))
        brief = "\n".join(line if times == 1 else f"{line} (× {times})" for line, times in runs)
        print(f"  {label}\n    bot: {textwrap.indent(brief, ' ' * 9).lstrip()}")
        fits = any(text in shown for text in ([expect] if isinstance(expect, str) else expect))
        if not (fits or (expect == ANYTHING and answer and tr("apology") not in shown)):
            self.misses += 1
            print(f"    !!! expected: {expect}")

    async def say(
        self, who: Person, text: str, expect: str | list[str], chat: Json | None = None, **more: Any
    ) -> None:
        label = f"{who.name}{' in the group' if chat else ''}: {text}"
        await self.step(label, [who.message(text, chat, **more)], expect)

    async def press(self, who: Person, data: str, expect: str) -> None:
        await self.step(f"{who.name} presses “{data}”", [who.button(data)], expect)


async def start(tour: Tour, world: World) -> None:
    """What the bot can do"""
    await tour.say(world.alisa, "/start", ANYTHING)  # it is the first thing that a fork changes


async def greetings(tour: Tour, world: World) -> None:
    """Filters choose who is greeted"""
    await tour.say(world.alisa, "Hello!", tr("compliments-alisa").splitlines())
    await tour.say(world.bob, "Hi there", tr("compliments-bob").splitlines())
    await tour.say(world.stranger, "Anybody home?", tr("stranger"))
    russian = Person(world, world.alisa.id, "Алиса", "ru")
    await tour.say(russian, "Привет!", translators()["ru"]("compliments-alisa").splitlines())


async def usernames(tour: Tour, world: World) -> None:
    """A filter hands on what it found"""
    await tour.say(world.bob, "👋 @alisa, meet @carol and @Alisa", "@alisa, @carol", GROUP)
    await tour.say(world.bob, "Just chatting", SILENCE, GROUP)


async def photos(tour: Tour, world: World) -> None:
    """A magic filter picks the largest photo"""
    album = [world.bob.message(photo=PHOTO, media_group_id="1") for _ in range(3)]
    await tour.step("Bob sends an album of three photos", album, "1280")


async def forwards(tour: Tour, world: World) -> None:
    """A magic filter finds the channel"""
    post = world.bob.message("Big news!", forward_origin=CHANNEL_POST)
    await tour.step("Bob forwards a channel's post", [post], str(CHANNEL["id"]))


async def games(tour: Tour, world: World) -> None:
    """Games, in groups only, five throws a minute"""
    await tour.say(world.alisa, "/basketball", "🏀", GROUP)
    throws = [world.bob.message("/dice", GROUP) for _ in range(5)]
    await tour.step("Bob in the group: /dice, five times", throws, "🎲")
    await tour.say(world.bob, "/dice", SILENCE, GROUP)
    await tour.say(world.alisa, "/top", "Bob", GROUP)


async def unknown(tour: Tour, world: World) -> None:
    """What nobody else takes"""
    await tour.say(world.alisa, "/dice", [tr("groups-only"), tr("unknown-command")])
    await tour.say(world.alisa, "/teleport", tr("unknown-command"))
    await tour.press(world.alisa, "an old button", "spinner")


async def checkin(tour: Tour, world: World) -> None:
    """Check-ins, and the weekend"""
    tour.move_to(FRIDAY)
    await tour.say(world.alisa, "/checkin", tr("checkin-button"))
    await tour.press(world.alisa, "confirm", tr("checkin-thanks", streak=1))
    await tour.press(world.alisa, "confirm", tr("checkin-again"))
    tour.move_to(SATURDAY)
    await tour.say(world.alisa, "/checkin", SILENCE)
    await tour.press(world.alisa, "confirm", tr("weekend"))
    tour.move_to(MONDAY + timedelta(days=7))
    await tour.press(world.alisa, "confirm", tr("checkin-thanks", streak=2))


async def report(tour: Tour, world: World) -> None:
    """A report, with a chat action"""
    await tour.say(world.admin, "/report", "user_id,name,username,date,time")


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
    assert world.settings.rate_limit
    count = world.settings.rate_limit.updates + 5
    spammer = Person(world, 5000000002, "Spammer")
    commands = [spammer.message("/spam") for _ in range(count)]
    await tour.step(f"Spammer sends {count} commands at once", commands, tr("slow-down"))


# Each scene is played as long as its module exists, so a fork can delete a feature.
SCENES: dict[str, Callable[[Tour, World], Awaitable[None]]] = {
    "handlers.start": start,
    "handlers.greetings": greetings,
    "handlers.usernames": usernames,
    "handlers.photos": photos,
    "handlers.forwards": forwards,
    "handlers.group_games": games,
    "handlers.unknown": unknown,
    "handlers.checkin": checkin,
    "handlers.report": report,
    "handlers.admin": admin,
    "middlewares.throttling": flood,
}


async def play(world: World) -> int:
    """Return how many steps got no fitting answer."""
    tour = Tour(world)
    for module, scene in SCENES.items():
        if find_spec(module):
            print(f"\n{scene.__doc__}  ({module.replace('.', '/')}.py)")
            try:
                await scene(tour, world)
            except Exception as error:  # such as for a text that a fork has removed
                tour.misses += 1
                print(f"    !!! the scene broke off: {error!r}")
    return tour.misses
