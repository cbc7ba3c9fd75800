"""A dialog of three steps. Its state is in the database, so it outlives a restart. Try /form."""

from re import Match

from aiogram import F, Router
from aiogram.filters import Command, StateFilter
from aiogram.fsm.context import FSMContext
from aiogram.fsm.state import State, StatesGroup
from aiogram.types import Message
from aiogram.utils.formatting import Bold, Text

router = Router(name=__name__)

is_answer = F.text & ~F.text.startswith("/")  # other commands keep working meanwhile


class Form(StatesGroup):
    name = State()
    age = State()
    city = State()


@router.message(Command("form"))
async def begin(message: Message, state: FSMContext) -> None:
    await state.set_state(Form.name)
    await message.answer("What is your name? /cancel stops at any step.")


@router.message(Command("cancel"), StateFilter(Form))
async def cancel(message: Message, state: FSMContext) -> None:
    await state.clear()
    await message.answer("Cancelled.")


@router.message(Command("cancel"), StateFilter(None))
async def cancel_nothing(message: Message) -> None:
    await message.answer("There is nothing to cancel. /form begins the form.")


@router.message(Form.name, is_answer)
async def take_name(message: Message, state: FSMContext) -> None:
    await state.update_data(name=(message.text or "")[:100])
    await state.set_state(Form.age)
    await message.answer("How old are you?")


@router.message(Form.age, F.text.regexp(r"\d{1,3}$").as_("digits"))
async def take_age(message: Message, state: FSMContext, digits: Match[str]) -> None:
    await state.update_data(age=int(digits[0]))
    await state.set_state(Form.city)
    await message.answer("Which city do you live in?")


@router.message(Form.age, is_answer)
async def ask_age_again(message: Message) -> None:
    await message.answer("Please give your age as a number.")


@router.message(Form.city, is_answer)
async def take_city(message: Message, state: FSMContext) -> None:
    data, city = await state.get_data(), (message.text or "")[:100]
    await state.clear()
    # Text() keeps what was typed as text, under any PARSE_MODE.
    summary = Text("Thanks! ", Bold(data["name"]), f", {data['age']}, from {city}.")
    await message.answer(**summary.as_kwargs())


@router.message(StateFilter(Form), ~F.text)
async def ask_for_text(message: Message) -> None:
    await message.answer("Please answer in words, or /cancel.")
