"""Handlers as aiogram's tutorials write them: module-level routers, decorators and `F`."""

from aiogram import F, Router, html
from aiogram.filters import Command, CommandStart
from aiogram.fsm.scene import Scene, on
from aiogram.fsm.state import State, StatesGroup
from aiogram_dialog import Dialog, StartMode, Window
from aiogram_dialog.widgets.input import TextInput
from aiogram_dialog.widgets.kbd import Next
from aiogram_dialog.widgets.text import Const, Format

router = Router()
child = Router()
router.include_router(child)


@router.message(CommandStart())
async def command_start(message):
    await message.answer(f"Hello, {html.bold(html.quote(message.from_user.full_name))}!")


@child.message(F.photo)
async def each_photo(message):
    await message.answer(f"photo {message.message_id}")


@child.message(F.text, F.chat.type != "private")
async def echo(message):
    await message.send_copy(chat_id=message.chat.id)


class Quiz(Scene, state="quiz"):
    @on.message.enter()
    async def ask(self, message):
        await message.answer("Two and two?")

    @on.message(F.text)
    async def check(self, message):
        await message.answer("Right" if message.text == "4" else "Wrong")
        await self.wizard.exit()


class Steps(StatesGroup):
    hello = State()
    name = State()
    done = State()


async def get_name(dialog_manager, **_):
    return {"name": dialog_manager.find("name").get_value()}


dialog = Dialog(
    Window(Const("Hello"), Next(Const("Go on")), state=Steps.hello),
    Window(Const("Your name?"), TextInput(id="name", on_success=Next()), state=Steps.name),
    Window(Format("Hi, {name}"), getter=get_name, state=Steps.done),
)
opener = Router()


@opener.message(Command("dialog"))
async def open_dialog(message, dialog_manager):
    await dialog_manager.start(Steps.hello, mode=StartMode.RESET_STACK)


polls = Router()


@polls.message(Command("poll"))
async def ask(message):
    await message.answer_poll("Which?", ["Tea", "Coffee"], is_anonymous=False)


@polls.poll_answer()
async def thank(poll_answer, bot):
    await bot.send_message(poll_answer.user.id, f"You chose {poll_answer.option_ids}")
