"""Two tables of a fork's own, and the marks that pick a database for a test."""

import asyncio

import pytest
from sqlalchemy import ForeignKey, text
from sqlalchemy.ext.asyncio import AsyncAttrs
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

from aiogram_keel._storage.sql.postgres import IDLE

PUT = text("INSERT INTO test_people (id, visits) VALUES (:id, 0)")
on_postgres = pytest.mark.parametrize("database_url", ["postgres"], indirect=True)
on_sqlite = pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)


class Base(AsyncAttrs, DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "test_people"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    visits: Mapped[int] = mapped_column(default=0)
    pets: Mapped[list["Pet"]] = relationship()


class Pet(Base):
    __tablename__ = "test_pets"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    owner: Mapped[int] = mapped_column(ForeignKey(User.id))


async def lie_idle():
    """Until a connection that holds nothing would be given back. Timers fire in their order."""
    await asyncio.sleep(2 * IDLE)
