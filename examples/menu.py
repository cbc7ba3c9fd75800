"""A catalogue whose pages edit one message, and a keyboard under the input field. Try /menu."""

from contextlib import suppress

from aiogram import Dispatcher, F, Router
from aiogram.exceptions import TelegramBadRequest
from aiogram.filters import Command
from aiogram.filters.callback_data import CallbackData
from aiogram.types import (
    CallbackQuery,
    InaccessibleMessage,
    InlineKeyboardMarkup,
    Message,
    ReplyKeyboardRemove,
)
from aiogram.utils.formatting import Bold, Text, as_marked_section
from aiogram.utils.keyboard import InlineKeyboardBuilder, ReplyKeyboardBuilder
from cachetools import TTLCache

router = Router(name=__name__)

PAGES = {
    "Tea": ["Sencha", "Assam", "Rooibos"],
    "Coffee": ["Espresso", "Flat white"],
    "Cakes": ["Honey cake", "Cheesecake"],
}


class Turn(CallbackData, prefix="menu"):
    page: int


def page_text(page: int) -> Text:
    """aiogram's formatting sends entities, so it is right under any PARSE_MODE."""
    title = list(PAGES)[page]
    return as_marked_section(Bold(f"{title} ({page + 1}/{len(PAGES)})"), *PAGES[title])


def page_buttons(page: int) -> InlineKeyboardMarkup:
    buttons = InlineKeyboardBuilder()
    if page > 0:
        buttons.button(text="Back", callback_data=Turn(page=page - 1))
    if page < len(PAGES) - 1:
        buttons.button(text="Next", callback_data=Turn(page=page + 1))
    return buttons.as_markup()


@router.startup()
async def remember_turns(dispatcher: Dispatcher) -> None:
    dispatcher["last_turn"] = TTLCache(10_000, 2)  # the page that each message has just got


@router.message(Command("menu"))
async def show_keyboard(message: Message) -> None:
    keyboard = ReplyKeyboardBuilder().button(text="Catalogue").button(text="Hide the menu")
    await message.answer("Choose below.", reply_markup=keyboard.as_markup(resize_keyboard=True))


@router.message(F.text == "Catalogue")
async def open_catalogue(message: Message) -> None:
    await message.answer(**page_text(0).as_kwargs(), reply_markup=page_buttons(0))


@router.message(F.text == "Hide the menu")
async def hide_keyboard(message: Message) -> None:
    await message.answer("/menu brings it back.", reply_markup=ReplyKeyboardRemove())


@router.callback_query(Turn.filter(F.page.in_(range(len(PAGES)))))
async def turn_page(
    callback: CallbackQuery, callback_data: Turn, last_turn: TTLCache[object, int]
) -> None:
    # Telegram gives the bot no old message, and so does not say which topic it is in.
    is_lost = isinstance(message := callback.message, InaccessibleMessage) and message.chat.is_forum
    await callback.answer("This is too old. Open the catalogue again." if is_lost else None)
    text, buttons = page_text(callback_data.page), page_buttons(callback_data.page)
    if isinstance(message, Message):
        # A double tap asks for the page that already shows, and Telegram refuses such an edit.
        if last_turn.get(place := (message.chat.id, message.message_id)) != callback_data.page:
            with suppress(TelegramBadRequest):  # the message may be gone
                await message.edit_text(**text.as_kwargs(), reply_markup=buttons)
            last_turn[place] = callback_data.page
    elif message and not is_lost:
        await message.answer(**text.as_kwargs(), reply_markup=buttons)
