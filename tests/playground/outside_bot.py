"""A python-telegram-bot program that knows nothing of this project."""

import os

from telegram.ext import ApplicationBuilder, MessageHandler, filters


async def shout(update, context):
    await update.message.reply_html(f"<b>{update.message.text.upper()}</b>")


if __name__ == "__main__":
    builder = ApplicationBuilder().token(os.environ["BOT_TOKEN"])
    app = builder.base_url(f"{os.environ['TELEGRAM_API_URL']}/bot").build()
    app.add_handler(MessageHandler(filters.TEXT, shout))
    app.run_polling()
