from __future__ import annotations  # so every annotation here is a string

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated

import pytest
from aiogram import Dispatcher, F, Router
from aiogram.filters import Command, and_f, invert_f, or_f
from aiogram.types import Message

from aiogram_keel import Depend, DependExit, DependHandler, setup_depend_tool
from aiogram_keel._depend import DependError
from tests.helpers import router_for

if TYPE_CHECKING:
    from decimal import Decimal

log = []


@pytest.fixture
def run(start):
    """Sends /test to a bare dispatcher, and returns the answer. Errors go to `log`."""
    log.clear()

    async def note_error(error):
        log.append(error.exception)

    async def run(router, set_up=True, **options):
        def create(services):
            dp = Dispatcher(colour="red")
            if set_up:
                setup_depend_tool(dp, **options)
            dp.include_router(Router()).include_router(router)
            dp.errors.register(note_error)
            return dp

        world = await start(create=create)
        return await world.alisa.send("/test")

    return run


def name(message: Message):
    log.append("name")
    return message.from_user.first_name


async def greeting(colour, event, who=Depend(name), mark="!"):
    return f"{event.text} {colour} {who}{mark}"


def guard(event):
    log.append("guard")


async def plain(message):
    log.append("handler")


async def greeted(message, text: Annotated[str, Depend(greeting)], price: Decimal | None = None):
    log.append("handler")
    await message.answer(text)


def assert_refused(words):
    assert len(log) == 1 and isinstance(log[0], DependError) and words in str(log[0])


async def test_guards_run_first_and_each_dependency_once(run):
    async def handler(message, text: Annotated[str, Depend(greeting)], who=Depend(name), **data):
        await message.answer(f"{text} {who} {'guard' in data}")

    answer = await run(router_for(handler, DependHandler(guard, name), DependHandler(guard)))
    assert answer.text == "/test red Alisa! Alisa False"
    assert log == ["guard", "name"]


async def test_any_callable_will_do(run):
    @dataclass
    class Unhashable:
        value: str

        async def __call__(self, **data):
            return self.value + data["colour"]

    class Made:
        def __init__(self, who: Annotated[str, Depend(name)]):
            self.who = who

    instance, bound = Depend(Unhashable("dark")), Depend(partial(greeting, mark="?"))

    async def handler(message, a=instance, b=Depend(Made), c=bound):
        await message.answer(f"{a} {b.who} {c}")

    assert (await run(router_for(handler))).text == "darkred Alisa /test red Alisa?"


@pytest.mark.parametrize("ending", ["return", "raise", "exit"])
async def test_generators_clean_up_in_reverse_however_it_ends(run, ending):
    def outer():
        log.append("open outer")
        try:
            yield 1
        finally:
            log.append("close outer")

    async def inner(number=Depend(outer)):
        try:
            yield number + 1
        finally:
            log.append("close inner")

    def last():
        return DependExit() if ending == "exit" else None

    async def handler(message, number=Depend(inner), _=Depend(last)):
        log.append(number)
        if ending == "raise":
            raise RuntimeError

    await run(router_for(handler))
    ran = [] if ending == "exit" else [2]
    assert log[: 3 + len(ran)] == ["open outer", *ran, "close inner", "close outer"]
    assert isinstance(log[-1], RuntimeError) == (ending == "raise")


async def test_a_generator_cannot_hide_the_handlers_failure(run):
    def careless():
        try:  # noqa: SIM105
            yield
        except RuntimeError:
            pass

    async def handler(message, _=Depend(careless)):
        raise RuntimeError

    await run(router_for(handler))
    assert_refused("swallowed")


async def test_nothing_is_resolved_for_a_handler_that_is_not_chosen(run):
    router = Router()
    router.message.register(greeted, DependHandler(guard), F.photo)
    router.message.register(plain)
    router.message.register(greeted, DependHandler(guard))
    await run(router)
    assert log == ["handler"]


@pytest.mark.parametrize(("aloud", "texts"), [(True, ["No"]), (False, [])])
async def test_an_exit_at_any_depth_stops_the_handler(run, aloud, texts):
    def refuse(event):
        return DependExit(event, text="No") if aloud else DependExit()

    answer = await run(router_for(greeted), dependency_override={name: refuse})
    assert (answer.texts, log) == (texts, [])


@pytest.mark.parametrize("key", [name, "name"])
async def test_an_override_by_callable_or_name(run, key):
    answer = await run(router_for(greeted), dependency_override={key: lambda: "Eve"})
    assert answer.text == "/test red Eve!"


async def test_a_cycle_is_named(run):
    await run(router_for(greeted), dependency_override={name: lambda _=Depend(greeting): 1})
    assert_refused("greeting -> <lambda> -> greeting")


async def test_a_missing_argument_is_named(run):
    await run(router_for(plain, DependHandler(lambda event, flavour: None)))
    assert_refused("needs flavour")


async def test_an_annotation_that_cannot_be_read_is_an_error(run):
    def local():
        pass

    async def handler(message, _: Annotated[None, Depend(local)] = None):
        log.append("handler")

    await run(router_for(handler))
    assert_refused("'local' is not defined")


async def test_a_guard_on_a_router_is_an_error(run):
    router = router_for(plain)
    router.message.filter(DependHandler(guard))
    await run(router)
    assert_refused("on a router")


@pytest.mark.parametrize("wrap", [and_f, or_f, invert_f])
async def test_a_guard_inside_another_filter_is_an_error(run, wrap):
    await run(router_for(plain, wrap(DependHandler(guard))))
    assert_refused("and_f")


async def test_a_guard_that_or_f_would_pass_by_is_an_error(run):
    await run(router_for(plain, or_f(Command("test"), and_f(DependHandler(guard)))))
    assert_refused("or_f")


async def test_a_guard_without_the_set_up_is_an_error(run):
    await run(router_for(plain, DependHandler(guard)), set_up=False)
    assert_refused("setup_depend_tool")


@pytest.mark.parametrize("route", [(plain, DependHandler(guard)), (greeted,)])
async def test_an_update_type_that_is_left_out_is_an_error(run, route):
    await run(router_for(*route), allowed_updates=["callback_query"])
    assert_refused("Add message to")


async def test_a_handler_with_no_dependencies_runs_on_a_type_that_is_left_out(run):
    await run(router_for(plain), allowed_updates=["callback_query"])
    assert log == ["handler"]


def test_a_misspelt_update_type_is_an_error():
    with pytest.raises(DependError, match="messages"):
        setup_depend_tool(Dispatcher(), allowed_updates=["messages"])


async def test_the_established_spellings(run):
    async def refuse(event):
        await DependExit(event, text="by hand").event_answer()

    async def handler(message, who=Depend(obj=name)):
        await message.answer(who)

    router = router_for(handler, DependHandler(Depend(guard), Depend(obj=refuse)))
    options = {"dependency_override": {"name": Depend(lambda: "Eve")}, "allowed_updates": []}
    assert ((await run(router, **options)).texts, log) == (["by hand", "Eve"], ["guard"])
