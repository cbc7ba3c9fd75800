"""`payments`: lists the journal of money, and holds it against Telegram's Stars transactions."""

import argparse
import csv
import io
import itertools
import json
import re
import sys
from collections.abc import AsyncIterator
from typing import Any, ClassVar

from aiogram import Bot
from aiogram.exceptions import TelegramAPIError
from aiogram.methods import GetStarTransactions

from .._delivery.calls.retries import retry_middleware
from .._delivery.service import identify
from .._errors import SetupError, one_line
from .._settings.model import Settings
from .._storage import journal
from .check import bot_for
from .failed import NO_TOKEN, check_user, open_failures, printable, run_redacted, time_of

FIELDS = (
    "at",
    "kind",
    "charge_id",
    "sender_id",
    "amount",
    "currency",
    "payload",
    "name",
    "outcome",
)
PAGE = 100  # transactions in one answer, at most
# Where a spreadsheet could see a formula begin. Many locales split cells at a semicolon.
FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@])""")


class GetRawTransactions(GetStarTransactions):
    """aiogram would fail a whole page for one kind of partner that it does not know."""

    __returning__: ClassVar[Any] = dict[str, Any]


def line_of(entry: dict[str, Any]) -> str:
    amount = entry["amount"] is not None and f"{entry['amount']} {entry['currency'] or ''}".strip()
    parts = [entry["at"], entry["outcome"], entry["kind"], amount, f"from {entry['sender_id']}"]
    parts += [f"{name}={entry[name]!r}" for name in ("charge_id", "payload", "name") if entry[name]]
    return printable("  ".join(str(each) for each in parts if each))


def as_csv(entries: list[dict[str, Any]]) -> bytes:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(FIELDS)
    for entry in entries:
        writer.writerow(FORMULA.sub(r"\1'", v) if isinstance(v, str) else v for v in entry.values())
    return text.getvalue().encode("utf-8-sig")  # Excel needs the BOM for Cyrillic


async def invoice_payments(bot: Bot) -> AsyncIterator[dict[str, Any]]:
    for offset in itertools.count(0, PAGE):
        page: Any = await bot(GetRawTransactions(offset=offset, limit=PAGE))
        for each in page["transactions"]:
            if each.get("source", {}).get("transaction_type") == "invoice_payment":
                yield each
        if len(page["transactions"]) < PAGE:
            return


async def ask_telegram(settings: Settings) -> list[dict[str, Any]]:
    async with bot_for(settings) as bot:
        try:
            await identify(bot)
            bot.session.middleware(retry_middleware)  # a long history can meet a flood wait
            return [each async for each in invoice_payments(bot)]
        except TelegramAPIError as error:
            raise SetupError(
                f"Telegram does not give the transactions: {one_line(error)}"
            ) from None


def compare(paid: list[dict[str, Any]], rows: list[Any], began: float, settings: Settings) -> None:
    outcomes = {row.charge_id: row.outcome for row in rows if row.kind == "successful_payment"}
    paid = [each for each in paid if each["date"] >= int(began) or each["id"] in outcomes]
    open_ones = [each for each in paid if outcomes.get(each["id"], "kept") == "kept"]
    for each in open_ones:
        what = "is still kept" if each["id"] in outcomes else "is not in the journal"
        payer, at = each["source"].get("user", {}).get("id"), time_of(each["date"], settings)
        print(printable(f"{each['id']} {what}: {each['amount']} Stars from {payer} at {at}"))
    since = time_of(began, settings)
    print(f"Invoice payments in Stars since {since}: {len(paid)}. To look into: {len(open_ones)}.")
    if open_ones:
        sys.exit(1)


def run_payments(args: argparse.Namespace, settings: Settings) -> None:
    async def main() -> None:
        bot_id = None if settings.bot_token == NO_TOKEN else settings.bot_id
        async with open_failures(settings, needs="bot_payments") as failures:
            paid = await ask_telegram(settings) if args.action else []  # first, as more may arrive
            async with failures.kept.database.transaction() as db:
                rows, began = (
                    await journal.entries(db, bot_id, args.user),
                    await journal.began_at(db),
                )
        entries = [{name: getattr(row, name) for name in FIELDS} for row in rows]
        entries = [each | {"at": time_of(each["at"], settings)} for each in entries]
        if args.action:
            compare(paid, rows, began, settings)
        elif args.json:
            print(json.dumps(entries))
        elif args.csv:
            sys.stdout.buffer.write(as_csv(entries))
            sys.stdout.flush()
        else:
            print("\n".join(map(line_of, entries)) or "The journal has no such payment.")

    if args.json + args.csv + bool(args.action) > 1 or (args.action and args.user is not None):
        raise SetupError(
            "payments takes one of --json, --csv and check, and check takes no --user."
        )
    check_user(args.user)
    run_redacted(main(), settings)
