"""/report: a month's check-ins as a file, with a chat action shown meanwhile."""

import codecs
import csv
import io
import re
from datetime import date, datetime

from aiogram import Router
from aiogram.filters import CommandObject
from aiogram.types import BufferedInputFile, Message

from aiogram_keel import Depend, DependExit, DependHandler, Transaction, Translator
from config.clock import Clock
from filters.admin import require_admin
from filters.chat_type import ChatTypeFilter
from filters.command import TypedCommand
from storage import checkins

MAX_BYTES = 50_000_000  # Telegram's limit on an upload
# Where a spreadsheet could see a formula begin. Many locales split cells at a semicolon.
FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@])""")


def parse_month(
    message: Message, command: CommandObject, clock: Clock, tr: Translator
) -> date | DependExit:
    try:
        return datetime.strptime((command.args or f"{clock.now():%Y-%m}").strip(), "%Y-%m").date()
    except ValueError:
        return DependExit(message, text=tr("report-usage"))


async def send_report(
    message: Message, db: Transaction, tr: Translator, month: date = Depend(parse_month)
) -> None:
    file = io.BytesIO()
    writer = csv.writer(codecs.getwriter("utf-8-sig")(file))  # Excel needs the BOM for Cyrillic
    writer.writerow(["user_id", "name", "username", "date", "time"])
    async for page in checkins.of_month(db, month):
        for user_id, name, *rest in page:
            writer.writerow([user_id, FORMULA.sub(r"\1'", name), *rest])
    if file.tell() > MAX_BYTES:
        await message.answer(tr("report-too-large"))
        return
    await message.answer_document(BufferedInputFile(file.getvalue(), f"checkins-{month:%Y-%m}.csv"))


def create_router() -> Router:
    router = Router(name=__name__)
    router.message.filter(ChatTypeFilter("private"))
    router.message.register(
        send_report,
        TypedCommand("report"),
        DependHandler(require_admin),
        flags={"menu": "admin", "long_operation": "upload_document"},
    )
    return router
