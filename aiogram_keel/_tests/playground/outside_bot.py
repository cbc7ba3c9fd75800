"""A python-telegram-bot program that knows nothing of this project."""

import asyncio
import os

from telegram import InlineKeyboardButton, InlineKeyboardMarkup
from telegram.ext import ApplicationBuilder, CallbackQueryHandler, MessageHandler, filters


async def shout(update, context):
    keys = InlineKeyboardMarkup([[InlineKeyboardButton("Slow", callback_data="slow")]])
    await update.message.reply_html(f"<b>{update.message.text.upper()}</b>", reply_markup=keys)


async def take_a_second(update, context):
    await asyncio.sleep(1)
    await update.callback_query.answer(f"Update {update.update_id}", show_alert=True)


if __name__ == "__main__":
    builder = ApplicationBuilder().token(os.environ["BOT_TOKEN"])
    app = builder.base_url(f"{os.environ['TELEGRAM_API_URL']}/bot").build()
    app.add_handler(MessageHandler(filters.TEXT, shout))
    app.add_handler(CallbackQueryHandler(take_a_second))
    app.run_polling()
