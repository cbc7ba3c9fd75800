"""A dialog of three steps. Its state is in the database, so it outlives a restart. Try /form.

After ten minutes of silence it reminds once, and after an hour more it gives up.
"""

from contextlib import suppress
from datetime import timedelta
from re import Match

from aiogram import Bot, F, Router
from aiogram.exceptions import TelegramBadRequest, TelegramForbiddenError
from aiogram.filters import Command, StateFilter
from aiogram.fsm.context import FSMContext
from aiogram.fsm.state import State, StatesGroup
from aiogram.types import Message
from aiogram.utils.formatting import Bold, Text

from aiogram_keel import Jobs
from middlewares.kinds import is_written

router = Router(name=__name__)

REMIND_AFTER, GIVE_UP_AFTER = timedelta(minutes=10), timedelta(hours=1)
is_answer = F.text & ~F.text.startswith("/")  # other commands keep working meanwhile


class Form(StatesGroup):
    name = State()
    age = State()
    city = State()


async def ask(message: Message, state: FSMContext, jobs: Jobs, question: str) -> None:
    topic = message.message_thread_id if message.is_topic_message else None
    await jobs.if_idle(state, REMIND_AFTER, remind, topic=topic, question=question)
    await message.answer(question)


async def remind(
    bot: Bot, state: FSMContext, jobs: Jobs, topic: int | None, question: str | None = None
) -> None:
    """One job does both steps, so that a new question replaces whichever is waiting."""
    if question:
        await jobs.if_idle(state, GIVE_UP_AFTER, remind, topic=topic)
    else:
        await state.clear()
    text = f"Are you still there? {question}" if question else "I have closed the form. See /form."
    with suppress(TelegramBadRequest, TelegramForbiddenError):  # the form ends, told or not
        await bot.send_message(state.key.chat_id, text, message_thread_id=topic)


@router.message(Command("form"))
async def begin(message: Message, state: FSMContext, jobs: Jobs) -> None:
    await state.set_state(Form.name)
    await ask(message, state, jobs, "What is your name? /cancel stops at any step.")


@router.message(Command("cancel"), StateFilter(Form))
async def cancel(message: Message, state: FSMContext) -> None:
    await state.clear()
    await message.answer("Cancelled.")


@router.message(Command("cancel"), StateFilter(None))
async def cancel_nothing(message: Message) -> None:
    await message.answer("There is nothing to cancel. /form begins the form.")


@router.message(Form.name, is_answer)
async def take_name(message: Message, state: FSMContext, jobs: Jobs) -> None:
    await state.update_data(name=(message.text or "")[:100])
    await state.set_state(Form.age)
    await ask(message, state, jobs, "How old are you?")


@router.message(Form.age, F.text.regexp(r"\d{1,3}$").as_("digits"))
async def take_age(message: Message, state: FSMContext, jobs: Jobs, digits: Match[str]) -> None:
    await state.update_data(age=int(digits[0]))
    await state.set_state(Form.city)
    await ask(message, state, jobs, "Which city do you live in?")


@router.message(Form.age, is_answer)
async def ask_age_again(message: Message, state: FSMContext, jobs: Jobs) -> None:
    await ask(message, state, jobs, "Please give your age as a number.")


@router.message(Form.city, is_answer)
async def take_city(message: Message, state: FSMContext) -> None:
    data, city = await state.get_data(), (message.text or "")[:100]
    await state.clear()
    # Text() keeps what was typed as text, under any PARSE_MODE.
    summary = Text("Thanks! ", Bold(data["name"]), f", {data['age']}, from {city}.")
    await message.answer(**summary.as_kwargs())


# Only what a person has written: a payment that comes in the middle is for another router.
@router.message(StateFilter(Form), ~F.text, is_written, flags={"collect_album": True})
async def ask_for_text(message: Message, state: FSMContext, jobs: Jobs) -> None:
    await ask(message, state, jobs, "Please answer in words, or /cancel.")
