"""Plays a conversation's steps again on a new bot, and notes what a test could assert."""

from contextlib import nullcontext, suppress

from ..._delivery.service import DispatcherFactory
from ..._errors import SetupError
from ..._settings.model import settings_class, validate
from ..conversation import Answer, NotPossible, World, open_world
from ..simulator import TOKEN, Json
from ._actions import chat_named, perform, person_for
from ._source import python_for
from ._varying import Chance, at_another_time

PLAIN = {"sendMessage", "sendDice", "answerCallbackQuery", "answerInlineQuery"}
ANOTHER_TIME = 2  # the number of the replay that has it
# Asserting that one of these is empty would only drown the test: the outline shows that.
IF_ANY = ("dice", "alert", "notice", "results", "descriptions")


def observe(answer: Answer) -> Json:
    """Python expressions, and the value that each has now."""
    is_streamed = any(call.cause.get("is_progress") for call in answer.calls)
    name, messages = ("shown", answer.shown) if is_streamed else ("messages", answer.messages)
    facts: Json = {f"answer.{each}": getattr(answer, each) for each in IF_ANY}
    if not is_streamed:  # how many calls a stream takes is a matter of timing
        facts["answer.outline"] = answer.outline
    if set(answer.methods) <= PLAIN and not is_streamed:
        facts["answer.texts"] = answer.texts
    else:
        facts[f"[message.text for message in answer.{name}]"] = [each.text for each in messages]
    for part in ("buttons", "details"):
        values = [getattr(each, part) for each in messages]
        if len(values) == 1:
            facts[f"answer.{name}[0].{part}"] = values[0]
        else:
            facts[f"[message.{part} for message in answer.{name}]"] = values
    return {"answer": bool(answer)} | {name: value for name, value in facts.items() if any(value)}


async def observe_step(step: Json, world: World) -> Json:
    if "who" not in step:
        return observe(await perform(step, world))
    person, place = person_for(world, step["who"], step["language"]), step["place"]
    view = f"world.{step['who']}.sees({python_for(place, step['who']) if place else ''})"
    keyboard = person.sees(chat_named(place, world, person)).keyboard
    facts, seen = observe(await perform(step, world)), person.sees(chat_named(place, world, person))
    if seen.keyboard != keyboard:
        facts[f"{view}.keyboard"] = seen.keyboard
    if step["call"] == "choose":  # the bot has written that message, though the person sends it
        at = max(n for n, each in enumerate(seen.messages) if "via_bot" in each.json)
        for part in ("text", "buttons", "details"):
            if value := getattr(seen.messages[at], part):
                facts[f"{view}.messages[{at - len(seen.messages)}].{part}"] = value
    return facts


def settings_lacking(values: Json) -> list[str]:
    try:
        validate(settings_class(), {"bot_token": TOKEN} | values)
    except SetupError as error:
        return [problem.partition(" ")[0].lower() for problem in error.args]
    return []


async def replay(create: DispatcherFactory, order: Json, steps: list[Json]) -> Json:
    """`seen` has the facts after each step. It ends early at a step that cannot be made."""
    values, number, seen = order["values"], order["number"], []
    lacking = settings_lacking(values)
    values = values | {name: order["live"][name] for name in lacking if name in order["live"]}
    chance, draws = Chance(number - 1), set[int]()
    async with open_world(create, **values) as world:
        world.telegram.rolls = [roll for step in steps for roll in step.get("rolls", [])]
        world._late_within = order["patience"]
        world.clock.advance(seconds=7 * (number % 3))  # as a slower machine would have it
        with chance.steered(), at_another_time() if number == ANOTHER_TIME else nullcontext():
            for step in steps:
                try:
                    seen.append(await observe_step(step, world))
                except (NotPossible, LookupError, TimeoutError, AssertionError):
                    break
                finally:
                    draws |= chance.drawn.keys()
                    chance.drawn.clear()
            with suppress(AssertionError):
                await world.clock.advance(seconds=0)  # a job may still fail
        errors = list(world.faults.met)
    return {"seen": seen, "errors": errors, "draws": sorted(draws), "lacking": lacking}
