"""The bot's own tables. Declare your own beside their handlers, on `Base`."""

# ruff: noqa: F401, RUF100 (some of these imports are here for your own tables)
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
)
from sqlalchemy.orm import DeclarativeBase

from storage.metadata import shared

metadata: MetaData = shared


class Base(DeclarativeBase):
    """A base for your ORM models. Here `int` has 64 bits, which Telegram's ids need."""

    metadata = metadata
    type_annotation_map = {int: BigInteger().with_variant(Integer, "sqlite")}  # noqa: RUF012


bans = Table(
    "bans",
    metadata,
    Column("sender_id", BigInteger, primary_key=True, autoincrement=False),
)


def __getattr__(name: str) -> Any:
    """The library's tables and the tutorial's were released here."""
    if name.startswith("_") or not find_spec("storage._tutorial_tables"):
        raise AttributeError(name)
    return getattr(import_module("storage._tutorial_tables"), name)
