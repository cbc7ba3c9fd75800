"""The order of middlewares, as docs/wiring.md shows it."""

import re

import pytest
from aiogram import Dispatcher, F, Router

from tests.servers import ROOT

WAY_IN = ["> update outer", "> update inner", "> dispatcher outer", "> sibling outer"]
WAY_IN += ["< sibling outer", "> parent outer", "> child outer"]
INNER = ["> dispatcher inner", "> parent inner", "> child inner", "handler"]
INNER += ["< child inner", "< parent inner", "< dispatcher inner"]
WAY_OUT = [
    "< child outer",
    "< parent outer",
    "< dispatcher outer",
    "< update inner",
    "< update outer",
]
ORDERS = {
    "handled": [*WAY_IN, *INNER, *WAY_OUT],
    "unmatched": [*WAY_IN, *WAY_OUT],
    "raising": [*WAY_IN, *INNER, *WAY_OUT, "error handler"],
}


@pytest.mark.parametrize("case", ORDERS)
async def test_the_exact_order(start, case):
    seen = []

    def recorder(name):
        async def middleware(handler, event, data):
            seen.append(f"> {name}")
            try:
                return await handler(event, data)
            finally:
                seen.append(f"< {name}")

        return middleware

    async def handler(message):
        seen.append("handler")
        if message.text == "raising":
            raise RuntimeError

    async def on_error(error):
        seen.append("error handler")

    def create(services):
        dp = Dispatcher(name="dispatcher")
        sibling, parent, child = (Router(name=name) for name in ("sibling", "parent", "child"))
        dp.include_routers(sibling, parent)
        parent.include_router(child)
        observers = {router.name: router.message for router in dp.chain_tail}
        for name, observer in {"update": dp.update, **observers}.items():
            observer.middleware(recorder(f"{name} inner"))
            observer.outer_middleware(recorder(f"{name} outer"))
        sibling.message.register(handler, F.photo)
        child.message.register(handler, F.text != "unmatched")
        dp.errors.register(on_error)
        return dp

    world = await start(create=create)
    await world.alisa.send(case)
    assert seen == ORDERS[case]


def test_the_manual_shows_the_same_order():
    page = (ROOT / "docs" / "wiring.md").read_text("utf-8")
    shown = re.findall(
        r"^ *([<>] \w+ (?:outer|inner)|(?:error )?handler(?=  ))", page, re.MULTILINE
    )
    assert shown == ORDERS["raising"]
