"""The scenes of `bot.py demo` that show the tutorial's features."""

from datetime import timedelta

from aiogram_keel import translators
from aiogram_keel.testing import (
    CHANNEL,
    CHANNEL_POST,
    GROUP,
    MONDAY,
    PHOTO,
    SATURDAY,
    Person,
    Tour,
    World,
)
from config.tour import SILENCE, tr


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
    await tour.say(world.alisa, "/dice", [tr("groups-only"), tr("unknown-command")])
    await tour.say(world.alisa, "/basketball", "🏀", GROUP)
    throws = [world.bob.message("/dice", GROUP) for _ in range(5)]
    await tour.step("Bob in the group: /dice, five times", throws, "🎲")
    await tour.say(world.bob, "/dice", SILENCE, GROUP)
    await tour.say(world.alisa, "/top", "Bob", GROUP)


async def checkin(tour: Tour, world: World) -> None:
    """Check-ins, and the weekend"""
    tour.move_to(SATURDAY - timedelta(days=1))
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


SCENES = {
    "handlers.greetings": greetings,
    "handlers.usernames": usernames,
    "handlers.photos": photos,
    "handlers.forwards": forwards,
    "handlers.group_games": games,
    "handlers.checkin": checkin,
    "handlers.report": report,
}
