from pathlib import Path

from aiogram import Router
from aiogram.filters import Command, CommandStart
from aiogram.fsm.state import State, StatesGroup
from sqlalchemy import select

from app.db import Order, User

router = Router()


class Ordering(StatesGroup):
    item, count = State(), State()


@router.message(CommandStart())
async def start(message, session):
    await session.merge(User(id=message.from_user.id))
    await session.commit()
    await message.answer(Path("app/welcome.html").read_text())


@router.message(Command("order"))
async def order(message, state):
    await state.set_state(Ordering.item)
    await message.answer("What?")


@router.message(Ordering.item)
async def choose(message, state):
    await state.update_data(item=message.text)
    await state.set_state(Ordering.count)
    await message.answer("How many?")


@router.message(Ordering.count)
async def finish(message, state, session):
    item = f"{int(message.text)} {await state.get_value('item')}"
    session.add(Order(user_id=message.from_user.id, item=item))
    await session.commit()
    await state.clear()
    await message.answer(f"Ordered {item}")


@router.message(Command("orders"))
async def orders(message, session):
    items = await session.scalars(select(Order.item).filter_by(user_id=message.from_user.id))
    await message.answer(", ".join(items) or "None")
