"""A guest message is answered through its query. Its chat's id can be another person's."""

from typing import Any

from aiogram import Bot
from aiogram.types import InlineQueryResultArticle, InputTextMessageContent


async def send_to_guest(
    bot: Bot, query_id: str, text: str, reply_markup: Any = None, **style: Any
) -> None:
    content = InputTextMessageContent(message_text=text, **style)
    result = InlineQueryResultArticle(
        id="answer", title="Answer", input_message_content=content, reply_markup=reply_markup
    )
    await bot.answer_guest_query(query_id, result)
