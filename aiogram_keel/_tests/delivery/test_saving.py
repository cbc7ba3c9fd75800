"""Whatever ends the inbox's transaction, nothing is lost, and the next write is free of it."""

import asyncio

import pytest
from sqlalchemy import exc, text

from aiogram_keel._storage import migrations
from aiogram_keel._storage.database import Database
from aiogram_keel._storage.queues import inbox as module
from aiogram_keel._storage.queues.inbox import Inbox
from tests.helpers import sql

ORPHAN = "INSERT INTO test_children VALUES (1)"  # only the commit refuses it


@pytest.fixture
async def inbox(database_url):
    await migrations.migrate(database_url)
    await sql(
        database_url,
        "CREATE TABLE test_parents (id INT PRIMARY KEY)",
        "CREATE TABLE test_children (id INT REFERENCES test_parents DEFERRABLE INITIALLY DEFERRED)",
    )
    database = Database(database_url, foreign_keys=True)
    yield Inbox(database, bot_id=7)
    await database.close()


async def stored(inbox):
    return [payload async for _, payload, _ in inbox.left_over()]


@pytest.mark.parametrize("statement", [ORPHAN, "SELECT 1 FROM nowhere"], ids=["commit", "query"])
async def test_a_save_that_fails_is_rolled_back_and_can_be_made_again(inbox, statement):
    inbox.accept(1, "hello")
    with pytest.raises(exc.DBAPIError):
        async with inbox.after_saving() as db:
            await db.execute(text(statement))
    await inbox.change([2], failures=1)
    assert await stored(inbox) == []
    await inbox.save()
    assert await stored(inbox) == ["hello"]


async def test_the_regular_save_makes_no_commit_soon_after_another(inbox, monkeypatch):
    inbox.accept(1, "hello")
    await inbox.save()
    inbox.finish(1)
    monkeypatch.setattr(module, "SAVE_EVERY", 3600)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(inbox.save_when_due(), 0.1)
    assert await stored(inbox) == ["hello"]
    monkeypatch.undo()
    await inbox.save_when_due()
    assert await stored(inbox) == []
