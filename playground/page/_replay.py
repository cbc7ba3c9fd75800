"""Plays a conversation's steps again on a new bot, and notes what a test could assert."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from playground.conversation import GROUP, Answer, NotPossible, Person, World, open_world
from playground.page._actions import perform, person_for
from playground.simulator import Json
from transport._run import current_run
from transport.service import DispatcherFactory

PLAIN = {"sendMessage", "sendDice", "answerCallbackQuery", "answerInlineQuery"}


def observe(answer: Answer, person: Person, keyboard_before: list[str], chat: Json | None) -> Json:
    """Python expressions, and the value that each has now."""
    texts = [message.text for message in answer.messages]
    facts: Json = {
        "answer.dice": answer.dice,
        "answer.alert": answer.alert,
        "answer.notice": answer.notice,
        "answer.results": answer.results,
    }
    if set(answer.methods) <= PLAIN:
        facts["answer.texts"] = answer.texts
    else:
        facts["answer.methods"] = answer.methods
        facts["[message.text for message in answer.messages]"] = texts if any(texts) else []
    if answer.messages:
        facts["answer.messages[-1].buttons"] = answer.messages[-1].buttons
    if (keyboard := person.sees(chat).keyboard) != keyboard_before:
        facts[f"world.{person.name.lower()}.sees({'GROUP' if chat else ''}).keyboard"] = keyboard
    return {"answer": bool(answer)} | {name: value for name, value in facts.items() if value}


@contextmanager
def noticing_chance() -> Iterator[list[bool]]:
    """Two replays can pick the same compliment by luck, so watch the random numbers too."""
    drawn: list[bool] = []
    kinds: list[Any] = [random.Random, random.SystemRandom]
    originals, state = [kind._randbelow for kind in kinds], random.getstate()
    for kind, original in zip(kinds, originals, strict=True):

        def draw(self: Any, limit: int, original: Any = original) -> Any:
            drawn.extend([True] if current_run() else [])
            return original(self, limit)

        kind._randbelow = draw
    try:
        yield drawn
    finally:
        for kind, original in zip(kinds, originals, strict=True):
            kind._randbelow = original
        drawn.extend([True] if random.getstate() != state else [])


async def replay(create: DispatcherFactory, settings: Json, steps: list[Json]) -> list[Json]:
    """The facts after each step. The list ends early at a step that cannot be made."""
    async with open_world(create, **settings) as world:
        world.telegram.rolls = [roll for step in steps for roll in step.get("rolls", [])]
        seen = []
        for step in steps:
            try:
                seen.append(await replay_step(step, world))
            except (NotPossible, LookupError, TimeoutError):
                break
        return seen


async def replay_step(step: Json, world: World) -> Json:
    if step["call"] == "advance":
        await perform(step, world)
        return {}
    if step["call"] == "wait_for":
        try:
            await perform(step | {"options": step["options"] | {"seconds": 7}}, world)
        except AssertionError:
            return {"missing": True}
        return {}
    person = person_for(world, step["who"], step["language"])
    chat = GROUP if step["options"].get("chat") == {"name": "GROUP"} else None
    keyboard = person.sees(chat).keyboard
    with noticing_chance() as drawn:
        answer = await perform(step, world)
    assert isinstance(answer, Answer)
    return {"facts": observe(answer, person, keyboard, chat), "chance": bool(drawn)}
