"""docs/guide.md quotes the real code, and the trace says what it promises."""

import re

import pytest
from aiogram import F, Router
from aiogram.dispatcher.flags import get_flag
from aiogram.filters import Command
from aiogram.methods import SendMessage

from aiogram_keel._playground.conversation import built_in_only
from aiogram_keel.testing import GROUP, MONDAY, SATURDAY
from bot import create_dispatcher
from tests.servers import ROOT

GUIDE = (ROOT / "docs" / "guide.md").read_text("utf-8")
BLOCKS = re.findall(r"(?ms)(?:^`(\S+)`:\n\n)?^```python\n(.*?)^```", GUIDE)
TRY = r"(?m)^- As (\w+)( in the group)?( on Saturday)?, (\w+) `(.+?)`( six times)?: \*(.+?)\*"


@pytest.mark.parametrize(("name", "code"), [block for block in BLOCKS if block[0]])
def test_each_quotation_is_in_its_file(name, code):
    source = " ".join((ROOT / name).read_text("utf-8").split())
    for part in code.split("..."):
        assert " ".join(part.split()) in source


async def test_each_thing_to_try_gets_its_verdict(start):
    world = await start(create=built_in_only(create_dispatcher))
    await world.bob.send("/checkin")
    steps = re.findall(TRY, GUIDE)
    assert len(steps) == GUIDE.count("\n- ") > 8
    for name, in_group, on_saturday, verb, text, six_times, verdict in steps:
        world.clock.move_to(SATURDAY if on_saturday else MONDAY)
        person = getattr(world, name.lower())
        act = {"send": person.send, "press": person.press, "attach": person.send_photo}[verb]
        for _ in range(6 if six_times else 1):
            await act(text, GROUP if in_group else None)
        assert world.report(world.telegram.queue.next_id - 1)["verdict"].startswith(verdict)


def router_of(code):
    router = Router()
    names = {
        "__name__": "guide",
        "F": F,
        "Command": Command,
        "SendMessage": SendMessage,
        "get_flag": get_flag,
    }
    exec(f"from __future__ import annotations\n{code}", names | {"router": router})
    return router


async def test_the_first_try_loses_bobs_message_and_the_last_signs_the_news(start):
    first_try, signing = (router_of(code) for name, code in BLOCKS if not name)
    world = await start(signing, first_try)
    assert (await world.alisa.send("Hi")).text == "Hello, Alisa!"
    assert not await world.bob.send("Hi")
    assert (await world.bob.send("/news")).text == "No news.\n— your bot"
