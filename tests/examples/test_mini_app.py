import asyncio
import hmac
import json

from examples.mini_app import router, routes


async def test_the_app_shows_a_balance_only_for_fresh_signed_launch_data(start, mode):
    world = await start(router, routes, mode=mode)
    await world.bob.send("/app")
    app = world.bob.open_app("Open")
    assert "Your balance" in await (await world.http.get(app.path)).text()
    assert await (await world.http.post("/app/balance", data=app.init_data)).text() == "0"
    for forged in (app.init_data.replace("777", "111"), "", "hash=é", b"\xff"):
        assert (await world.http.post("/app/balance", data=forged)).status == 401
    world.clock.advance(minutes=61)
    assert (await world.http.post("/app/balance", data=app.init_data)).status == 401


async def test_a_payment_is_credited_once_however_often_it_is_reported(start, database_url):
    world = await start(router, routes, database_url=database_url)
    body = json.dumps({"id": "a1", "user_id": world.bob.id, "amount": 50}).encode()

    async def report(secret):
        signature = hmac.new(secret, body, "sha256").hexdigest()
        return (
            await world.http.post("/paid", data=body, headers={"X-Signature": signature})
        ).status

    assert await report(b"None") == 401  # no secret is set yet
    world.dp["settings"] = world.settings.model_copy(update={"payment_secret": "s3cret"})
    assert await asyncio.gather(*map(report, [b"wrong", *[b"s3cret"] * 5])) == [401, *[200] * 5]
    await world.clock.advance(seconds=1)
    assert world.bob.sees().texts == ["Thank you! 50 was added to your balance."]
    balance = await world.http.post("/app/balance", data=world.bob.launch_data())
    assert await balance.text() == "50"
