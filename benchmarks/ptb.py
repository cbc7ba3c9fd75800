"""The benchmark's replies on python-telegram-bot, with concurrent updates and uvloop."""

import asyncio
import os

import uvloop
from telegram import InlineKeyboardButton, InlineKeyboardMarkup, Update
from telegram.ext import Application, CallbackQueryHandler, CommandHandler, MessageHandler, filters


async def throw(update: Update, _context: object) -> None:
    assert update.message
    await update.message.reply_dice(emoji="🎲", do_quote=False)


async def prompt(update: Update, _context: object) -> None:
    assert update.message
    keyboard = InlineKeyboardMarkup([[InlineKeyboardButton("Confirm", callback_data="confirm")]])
    await update.message.reply_text(
        "Press the button to check in for today.", reply_markup=keyboard
    )


async def confirm(update: Update, _context: object) -> None:
    assert update.callback_query
    text = "Thank you, you are checked in! Your streak: 1 day."
    await update.callback_query.answer(text, show_alert=True)


async def list_usernames(update: Update, _context: object) -> None:
    assert update.message and update.effective_user
    usernames = ", ".join(update.message.parse_entities(["mention"]).values())
    name = update.effective_user.full_name
    await update.message.reply_text(f"Thanks, {name}! You mentioned: {usernames}")


async def brush_off(update: Update, _context: object) -> None:
    assert update.message
    await update.message.reply_text("Sorry, I don't talk to strangers.")


if __name__ == "__main__":
    asyncio.set_event_loop(uvloop.new_event_loop())
    builder = Application.builder().token(os.environ["BOT_TOKEN"])
    builder.base_url(f"{os.environ['TELEGRAM_API_URL']}/bot").pool_timeout(60)
    app = builder.concurrent_updates(int(os.environ["CONCURRENCY"])).build()
    app.add_handler(CommandHandler("dice", throw, filters.ChatType.GROUPS))
    app.add_handler(CommandHandler("checkin", prompt, filters.ChatType.PRIVATE))
    app.add_handler(CallbackQueryHandler(confirm, "^confirm$"))
    app.add_handler(MessageHandler(filters.Entity("mention"), list_usernames))
    app.add_handler(MessageHandler(filters.ChatType.PRIVATE & filters.TEXT, brush_off))
    app.run_polling()
