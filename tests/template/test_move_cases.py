"""docs/moving.md, followed with bots that differ from old_bot in one way each."""

import gzip

import pytest
from aiohttp import web

from aiogram_keel._delivery.http.servers import listen
from tests.helpers import env_for
from tests.servers import until
from tests.template import test_move
from tests.template.test_move import follow, talk

moved, run = test_move.moved, test_move.run
ORDERS = (
    'async def test_orders(world):\n    assert (await world.bob.send("/orders")).text == "None"\n'
)
TEST = "make test ARGS='tests/test_shop.py -x -k polling --tb=line --show-capture=no'"
IMAGE = "python -m pytest -q --noconftest -p no:cacheprovider tests/test_image.py"


def add(fork, name, text=""):
    (fork / name).parent.mkdir(parents=True, exist_ok=True)
    with (fork / name).open("a") as file:
        file.write(text)


@pytest.mark.parametrize("kind", ["JSONB", "ARRAY(BigInteger)"])
def test_a_column_of_postgres(moved, kind):
    add(
        moved,
        "app/db.py",
        f"""
from sqlalchemy.dialects.postgresql import ARRAY, JSONB
class Profile(Base):
    __tablename__ = "profiles"
    id: Mapped[int] = mapped_column(primary_key=True)
    extra: Mapped[dict] = mapped_column({kind})
""",
    )
    add(moved, "tests/test_shop.py", ORDERS)
    moved.run(TEST)


def test_a_later_table_called_scores(moved):
    """`make fresh` has freed that name."""
    add(
        moved,
        "app/db.py",
        """
class Score(Base):
    __tablename__ = "scores"
    id: Mapped[int] = mapped_column(primary_key=True)
""",
    )
    out = moved.run("make migration NAME=X || true; cat storage/migrations/versions/*_x.py || true")
    assert "No table has changed" in out, out


def test_a_new_model_that_refers_to_an_old_table(moved):
    add(
        moved,
        "handlers/notes.py",
        """
from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column
from app.db import User
from storage.tables import Base
class Note(Base):
    __tablename__ = "notes"
    id: Mapped[int] = mapped_column(primary_key=True)
    user_id: Mapped[int] = mapped_column(ForeignKey(User.id))
""",
    )
    moved.run("make migration NAME=Notes")


def test_a_history_in_app_storage_migrations(moved):
    moved.run("mkdir app/storage; mv migrations app/storage")
    moved.edit("alembic.ini", "= migrations", "= app/storage/migrations")
    out = moved.run("make migration NAME=X || true")
    assert "No table has changed" in out, out


@pytest.mark.parametrize(
    "name",
    ["texts.json", "data/config.py", "app/prompts/system", "app/secrets/__init__.py", "app/x.yaml"],
)
def test_a_file_that_the_image_lacks_is_named(fork, name):
    fork.run("git init -q")
    add(fork, name, "x = 1\n")
    if name.endswith(".py"):
        module = name.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
        add(fork, "bot.py", f"import {module}\n")
    assert name in fork.run(IMAGE + " || true")


@pytest.mark.parametrize("name", ["dump.postgres.sql", "app/prod.postgres.env", "app/key.pem"])
def test_a_secret_stays_out(name):
    from tests.test_image import deciding_line

    assert not deciding_line(name).startswith("!")


@pytest.mark.parametrize("mode", ["polling", "webhook"])
async def test_the_sentry_recipe_sends_no_message_of_a_person(moved, run, telegram, tmp_path, mode):
    async def receive(request):
        body = await request.read()
        bodies.append((gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body).decode())
        return web.json_response({})

    follow(moved, "Sentry")
    url = f"sqlite+aiosqlite:///{tmp_path}/shop.db"
    moved.run(f"DATABASE_URL={url} alembic upgrade head")
    add(
        moved,
        "app/handlers.py",
        """
@router.message(Command("boom"))
async def boom(message):
    raise KeyError("boom")
""",
    )
    bodies, sentry = [], web.Application()
    sentry.router.add_post("/{path:.*}", receive)
    async with listen(sentry, "127.0.0.1", 0) as port:
        env = {"DATABASE_URL": url, "ALERTS": "false", **env_for(mode)}
        bot = await run(moved / "bot.py", SENTRY_DSN=f"http://key@127.0.0.1:{port}/1", **env)
        await talk(telegram, 1, ["/start", "/order", "my-address", "2", "/boom my-diagnosis"])
        await until(lambda: "KeyError" in "".join(bodies))
        await bot.stop()
    sent = "".join(bodies)
    assert '"update_id":"1004"' in sent.replace(": ", ":")
    assert telegram.token.partition(":")[2] not in sent
    places = [sent.find(words) for words in ("my-diagnosis", "my-address")]
    assert not (found := [sent[at - 350 : at + 50] for at in places if at >= 0]), "\n".join(found)
