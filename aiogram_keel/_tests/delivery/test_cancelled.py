"""A CancelledError that no stop has caused is a bug, in a handler, a job or a route."""

import asyncio
from contextlib import suppress

import pytest
from aiogram import Router
from aiohttp import web

from aiogram_keel._tests.delivery import bank
from tests.helpers import kept, router_for, rows, tr


async def await_a_cancelled_task():
    (task := asyncio.create_task(asyncio.Event().wait())).cancel()
    await task


async def do_so_after_a_failed_group():
    async def fail():
        raise ValueError

    with suppress(ExceptionGroup):
        async with asyncio.TaskGroup() as group:
            group.create_task(fail())
    await await_a_cancelled_task()


async def cancel_its_own_task():
    asyncio.get_running_loop().call_soon(asyncio.current_task().cancel)
    await asyncio.Event().wait()


@pytest.fixture(params=[await_a_cancelled_task, do_so_after_a_failed_group, cancel_its_own_task])
def slip(request):
    return request.param


async def test_a_handler_that_has_committed_keeps_its_state(start, slip):
    async def pay(message, session, state):
        await session.execute(bank.ADD, {"user": 1})
        await state.set_state("paid")
        await session.commit()
        await slip()

    world = await start(bank.router, router_for(pay))
    assert (await world.bob.send("/test")).text == tr("apology")
    assert await world.bob.fsm().get_state() == "paid"
    assert [(each.error, each.marked) for each in await kept(world)] == [("RuntimeError", True)]


ROUNDS = []


async def play(session, slip):
    ROUNDS.append(slip)
    await session.execute(bank.ADD, {"user": 1})
    await slip()


async def test_a_round_is_kept_and_the_next_one_runs(start, slip):
    router = Router()

    @router.startup()
    async def plan(jobs, dispatcher):
        dispatcher["slip"] = slip
        jobs.every(0.05, play)

    world = await start(bank.router, router)
    await world.until(lambda: ROUNDS.count(slip) > 1)
    assert [each.name for each in await kept(world)] == [f"{__name__}.play"]
    assert await rows(world, "SELECT * FROM test_balances") == []


async def test_a_route_answers_500(start, slip):
    routes = web.RouteTableDef()

    @routes.get("/test")
    async def route(request, session):
        await session.execute(bank.ADD, {"user": 1})
        await slip()

    world = await start(bank.router, routes)
    assert (await world.http.get("/test")).status == 500
    assert await rows(world, "SELECT * FROM test_balances") == []
