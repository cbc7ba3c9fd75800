"""Ordinary changes to tables give migrations that apply, with rows, on both databases."""

import re

import pytest

from tests.helpers import sql

MODELS = """\
import enum
from datetime import datetime

from sqlalchemy import JSON, ForeignKey, String, false, func
from sqlalchemy.orm import Mapped, mapped_column

from storage.tables import Base


class Plan(enum.Enum):
    free = "free"
    paid = "paid"


class Team(Base):
    __tablename__ = "teams"
    id: Mapped[int] = mapped_column(primary_key=True)


class Member(Base):
    __tablename__ = "members"
    id: Mapped[int] = mapped_column(primary_key=True)
    is_new: Mapped[bool] = mapped_column(server_default=false())
    code: Mapped[str | None] = mapped_column(String(10))
    gone: Mapped[str | None]
"""
CHANGED = """\
    code: Mapped[int | None]
    email: Mapped[str | None] = mapped_column(unique=True)
    active: Mapped[bool] = mapped_column(default=True)
    muted: Mapped[bool] = mapped_column(server_default=false())
    visits: Mapped[int] = mapped_column(default=0, index=True)
    plan: Mapped[Plan] = mapped_column(default=Plan.free)
    extra: Mapped[dict | None] = mapped_column(JSON)
    since: Mapped[datetime] = mapped_column(server_default=func.now())
    team_id: Mapped[int | None] = mapped_column(ForeignKey("teams.id"))
"""
ANOTHER = """

class Offer(Base):
    __tablename__ = "offers"
    id: Mapped[int] = mapped_column(primary_key=True)
    plan: Mapped[Plan]
"""


def migrate(fork, url):
    code = "import asyncio, sys; from storage.migrations import migrate as m"
    fork.run(f"python -c '{code}; asyncio.run(m(sys.argv[1]))' '{url}'")


@pytest.mark.needs("group_games")
async def test_ordinary_changes_apply(fork, database_url):
    (fork / "handlers" / "members.py").write_text(MODELS)
    fork.run("""make migration NAME='Add "members", at $5'""")
    migrate(fork, database_url)
    await sql(database_url, "INSERT INTO members (id, code) VALUES (5000000001, '12')")
    await sql(database_url, "INSERT INTO scores VALUES (1, 2, 'Ann', 3, 4)")
    fork.edit("handlers/members.py", MODELS[MODELS.index("    code:") :], CHANGED)
    wins = '    Column("wins", Integer, nullable=False),\n'
    fork.edit("storage/tutorial_tables.py", wins, wins.replace("False", "True"))
    assert "deletes members.gone" in fork.run("make migration NAME='Change them'")
    fork.run("ruff check storage; ruff format --check storage")
    migrate(fork, database_url)
    query = "SELECT code, is_new, active, muted, visits, plan FROM members"
    assert await sql(database_url, query) == [(12, False, True, False, 0, "free")]
    index = "SELECT indexdef FROM pg_indexes WHERE indexname = 'scores_by_rank'"
    if database_url.startswith("sqlite"):
        index = "SELECT sql FROM sqlite_master WHERE name = 'scores_by_rank'"
    assert "wins DESC" in (await sql(database_url, index))[0][0]
    assert await sql(database_url, "SELECT name, wins FROM scores") == [("Ann", 3)]
    assert "No table has changed" in fork.run("make migration NAME=Again", succeeds=False)

    fork.edit("handlers/members.py", " = mapped_column(unique=True)", "")
    fork.edit(
        "handlers/members.py", '    paid = "paid"\n', '    paid = "paid"\n    gift = "gift"\n'
    )
    with (fork / "handlers" / "members.py").open("a") as file:
        file.write(ANOTHER)
    fork.run("make migration NAME='Loosen them'; ruff check storage")
    migrate(fork, database_url)
    add = "INSERT INTO offers (plan) VALUES ('gift')"
    assert await sql(database_url, add, "SELECT * FROM offers") == [(1, "gift")]
    assert "No table has changed" in fork.run("make migration NAME=Again", succeeds=False)


async def test_a_fork_with_migrations_of_its_own_takes_a_new_one_of_ours(fork, database_url):
    versions = fork / "storage" / "migrations" / "versions"
    ours = {path: path.read_text("utf-8") for path in versions.glob("*.py")}
    later = [path for path in ours if not path.name.startswith(("13cd7c78f292", "7a41c0e5b9d2"))]
    (fork / "handlers" / "members.py").write_text(MODELS)
    fork.run("make migration NAME=Members")
    (own,) = set(versions.glob("*.py")) - ours.keys()
    after_release = 'down_revision = "7a41c0e5b9d2"'
    own.write_text(re.sub("down_revision = .*", after_release, own.read_text("utf-8")))
    for path in later:
        path.unlink()
    migrate(fork, database_url)
    await sql(database_url, "INSERT INTO members (id) VALUES (1)")

    for path in later:
        path.write_text(ours[path], "utf-8")
    migrate(fork, database_url)
    assert await sql(database_url, "SELECT count(run_id) FROM updates") == [(0,)]
    fork.edit("handlers/members.py", "    gone:", "    added: Mapped[str | None]\n    gone:")
    fork.run("make migration NAME='Add a column'; ruff check storage")
    migrate(fork, database_url)
    assert await sql(database_url, "SELECT id, added FROM members") == [(1, None)]
    assert len(await sql(database_url, "SELECT * FROM alembic_version")) == 1
