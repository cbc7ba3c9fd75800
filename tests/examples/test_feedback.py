from examples.feedback import router


async def test_a_message_goes_to_the_admin_and_the_reply_comes_back(start, mode):
    world = await start(router, mode=mode)
    await world.bob.send("It is broken")
    from_bob = world.admin.sees().last
    await world.alisa.send("It is lovely")
    await world.restart()
    await world.admin.reply("We will mend it", to=from_bob)
    assert world.admin.sees().texts[:2] == ["It is broken", "It is lovely"]
    assert world.bob.sees().texts == ["It is broken", "We will mend it"]
    await world.bob.block()
    assert "blocked" in (await world.admin.reply("Is it better?", to=from_bob)).text


async def test_an_album_stays_one_album(start):
    world = await start(router)
    await world.bob.send_album(3, "Look")
    await world.admin.wait_for("Look")
    album = world.admin.sees().messages
    assert [item.kind for item in album] == ["photo"] * 3
    assert len({item.json["media_group_id"] for item in album}) == 1
