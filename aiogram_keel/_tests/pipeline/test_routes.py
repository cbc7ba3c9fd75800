"""A fork's aiohttp routes, on the bot's own port."""

import asyncio
import gzip

import pytest
from aiogram import Router
from aiohttp import web
from sqlalchemy import insert

from aiogram_keel import SetupError
from storage.tables import bans
from tests.helpers import echo, health_becomes, http, rows
from tests.servers import free_port


def table_of(handler, path="/test"):
    routes = web.RouteTableDef()
    routes.route("*", path)(handler)
    return routes


async def test_a_route_takes_services_by_name_and_shows_in_the_trace(start, mode, tmp_path):
    async def route(request, bot, tr):
        await bot.send_message(777, tr("apology"))
        return web.json_response([request.app["bot"] is bot, request.match_info["tail"]])

    (tmp_path / "page.html").write_text("static")
    routes = web.RouteTableDef()
    routes.static("/files", tmp_path)
    world = await start(echo(), routes, table_of(route, "/{tail:.*}"), mode=mode)
    assert await (await world.http.get("/a/b")).json() == [True, "a/b"]
    report = world.report(next(iter(world.outcomes)))
    assert report["verdict"] == "The route GET /{tail} ran." and "sendMessage" in str(report)
    assert await (await world.http.get("/files/page.html")).text() == "static"
    assert await (await world.http.get("/healthz")).text() == "ok"
    assert (await world.bob.send("/test")).text == "echo"


@pytest.mark.parametrize(
    ("ending", "status", "is_kept"),
    [
        (None, 200, True),
        (lambda: web.HTTPFound("/healthz"), 200, True),
        (web.HTTPConflict, 409, False),
        (lambda: ValueError("secret words"), 500, False),
    ],
)
async def test_its_writes_are_committed_unless_it_fails(
    start, database_url, ending, status, is_kept
):
    async def route(request, session):
        await session.execute(insert(bans).values(sender_id=5))
        if ending is not None:
            raise ending()
        return web.Response()

    world = await start(table_of(route), database_url=database_url)
    response = await world.http.get("/test")
    assert (response.status, await rows(world, "SELECT * FROM bans")) == (status, [(5,)] * is_kept)
    body = await response.text()
    assert "secret" not in body and "Traceback" not in body


async def test_a_class_based_view_works(start):
    class View(web.View):
        async def get(self):
            return web.Response(text=type(self.request["session"]).__name__)

    assert "Session" in await (await (await start(table_of(View))).http.get("/test")).text()


@pytest.mark.parametrize("path", ["/healthz", "/hook", "/hook/"])
async def test_a_clash_is_refused_at_the_start(start, path):
    world = await start(table_of(print, path), mode="webhook", wait=False)
    with pytest.raises(SetupError, match=f"The route {path} is also"):
        await world.task


async def test_it_waits_for_start_up_and_is_drained_at_a_stop(start, mode):
    hook_may_end, may_answer, asked, router = asyncio.Event(), asyncio.Event(), [], Router()

    async def route(request):
        asked.append(request)
        await may_answer.wait()
        return web.Response(text="drained")

    router.startup.register(hook_may_end.wait)
    port = free_port()
    world = await start(router, table_of(route), mode=mode, port=str(port), wait=False)
    await health_becomes(port, 503, "starting")
    url = f"http://127.0.0.1:{port}/test"
    assert (await http("GET", url))[0] == 503
    hook_may_end.set()
    await health_becomes(port, 200)
    request = asyncio.create_task(http("GET", url))
    await world.until(lambda: asked)
    stopping = asyncio.create_task(world.stop())
    await health_becomes(port, 503, "stopping")
    assert (await http("GET", url))[0] == 503
    may_answer.set()
    assert (await request, await stopping, len(asked)) == ((200, "drained"), None, 1)


@pytest.mark.parametrize("how", ["whole", "chunked", "compressed"])
async def test_the_size_limit_holds_however_the_body_comes_and_is_read(start, how):
    async def route(request):
        return web.Response(text=str(len(await request.content.read())))

    async def chunks(body):
        yield body

    async def post(size):
        body = b"x" * size
        data = {"whole": body, "chunked": chunks(body), "compressed": gzip.compress(body)}[how]
        headers = {"Content-Encoding": "gzip"} if how == "compressed" else {}
        return await world.http.post("/test", data=data, headers=headers)

    world = await start(table_of(route))
    assert await (await post(2**20)).text() == str(2**20)
    assert (await post(2**20 + 1)).status == 413
