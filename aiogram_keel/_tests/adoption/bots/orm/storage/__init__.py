from aiogram.fsm.storage.memory import MemoryStorage
from sqlalchemy import BigInteger, func, select
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

import config

engine = create_async_engine(config.DATABASE_URL or "sqlite+aiosqlite:///shop.db")
Session = async_sessionmaker(engine)


class Base(DeclarativeBase):
    pass


class Charge(Base):
    __tablename__ = "charges"
    id: Mapped[int] = mapped_column(primary_key=True)
    user_id: Mapped[int] = mapped_column(BigInteger)


fsm = MemoryStorage()
FOR_KEEL = {"database_url": engine.url, "sessions": Session, "metadata": Base.metadata}


async def count(user_id, _state):
    async with Session() as session:
        return await session.scalar(select(func.count()).where(Charge.user_id == user_id))


async def charge(user_id, state):
    async with Session.begin() as session:
        session.add(Charge(user_id=user_id))
    return await count(user_id, state)
