"""What a scene of the tour is written with. The project's own scenes are in its tour.py."""

import itertools
import textwrap
from datetime import datetime
from typing import Any

from config.texts import translators
from playground.conversation import Answer, Person, World
from playground.conversation._answers import describe_call
from playground.simulator import Json

SILENCE = "(silence)"
ANYTHING = "any answer"
tr = translators()["en"]


class Tour:
    def __init__(self, world: World) -> None:
        self.world = world
        self.misses = 0

    def move_to(self, moment: datetime) -> None:
        self.world.clock.move_to(moment)
        print(f"  ~ {moment:%A} ~")

    async def step(self, label: str, updates: list[Json], expect: str | list[str]) -> None:
        self._show(label, await self.world.deliver(*updates), expect)

    def _show(self, label: str, answer: Answer, expect: str | list[str]) -> None:
        shown = "\n".join(map(describe_call, answer.calls)) or SILENCE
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
