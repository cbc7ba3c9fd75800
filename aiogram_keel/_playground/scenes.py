"""What a scene of the tour is written with."""

import itertools
import textwrap
from datetime import datetime
from typing import Any

from .._texts import translators
from .conversation import Answer, Person, World
from .conversation._answers import describe_call
from .simulator import Json


class Tour:
    """Prints each step and its answer, and counts the answers that are not as expected."""

    SILENCE, ANYTHING = "(silence)", "any answer"  # to expect

    def __init__(self, world: World) -> None:
        self.world = world
        self.misses = 0

    def move_to(self, moment: datetime) -> None:
        self.world.clock.move_to(moment)
        print(f"  ~ {moment:%A} ~")

    async def step(self, label: str, updates: list[Json], expect: str | list[str]) -> None:
        self.show(label, await self.world.deliver(*updates), expect)

    def show(self, label: str, answer: Answer, expect: str | list[str]) -> None:
        shown = "\n".join(map(describe_call, answer.calls)) or self.SILENCE
        runs = ((line, len(list(same))) for line, same in itertools.groupby(shown.splitlines()))
        brief = "\n".join(line if times == 1 else f"{line} (× {times})" for line, times in runs)
        print(f"  {label}\n    bot: {textwrap.indent(brief, ' ' * 9).lstrip()}")
        fits = any(text in shown for text in ([expect] if isinstance(expect, str) else expect))
        tr = translators()["en"]
        is_apology = "apology" in tr and tr("apology") in shown
        if not (fits or (expect == self.ANYTHING and answer and not is_apology)):
            self.misses += 1
            print(f"    !!! expected: {expect}")

    async def say(
        self, who: Person, text: str, expect: str | list[str], chat: Json | None = None, **more: Any
    ) -> None:
        label = f"{who.name}{' in the group' if chat else ''}: {text}"
        await self.step(label, [who.message(text, chat, **more)], expect)

    async def press(self, who: Person, data: str, expect: str) -> None:
        await self.step(f"{who.name} presses “{data}”", [who.button(data)], expect)
