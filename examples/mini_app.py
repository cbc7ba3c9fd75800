"""A Mini App that shows a balance, and a payment provider's callback that adds to it. Try /app.

Include both `router` and `routes`, and set APP_URL. The provider signs with a secret: add the
setting `payment_secret`. Until then the callback refuses everything. It leaves out creating the
payment. This has tables: run `make migration` after copying it.

To pay Bob in the playground, add that setting, put PAYMENT_SECRET=s3cret in .env, and run:

    body='{"id": "a1", "user_id": 777, "amount": 50}'
    signature=$(printf %s "$body" | openssl dgst -sha256 -hmac s3cret -r | cut -c -64)
    curl -H 'Host: app.localhost' -H "X-Signature: $signature" -d "$body" 127.0.0.1:8080/paid
"""

# aiohttp's types allow a route no argument but the request.
# mypy: disable-error-code="arg-type"

import hmac
from datetime import timedelta

from aiogram import Bot, Router
from aiogram.filters import Command
from aiogram.types import Message, WebAppInfo
from aiogram.utils.keyboard import InlineKeyboardBuilder
from aiogram.utils.web_app import safe_parse_webapp_init_data
from aiohttp import web
from pydantic import BaseModel, Field, ValidationError
from sqlalchemy import BigInteger, func, select
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from aiogram_keel import Jobs, Transaction
from config.clock import Clock
from config.settings import Settings

router = Router(name=__name__)
routes = web.RouteTableDef()

APP_URL = "https://bot.example.org/app"  # Telegram opens only HTTPS
MAX_AGE = timedelta(hours=1)  # launch data is a password that Telegram never revokes
PAGE = """<!doctype html>
<meta name="viewport" content="width=device-width">
<script src="https://telegram.org/js/telegram-web-app.js"></script>
<h1>Your balance: <output>…</output></h1>
<script>
  const app = Telegram.WebApp;
  app.MainButton.setText("Close").show().onClick(() => app.close());
  fetch("/app/balance", { method: "POST", body: app.initData })
    .then((response) => response.text())
    .then((text) => (document.querySelector("output").textContent = text));
</script>
"""


class Base(DeclarativeBase):
    pass


class Payment(Base):
    __tablename__ = "payments"
    id: Mapped[str] = mapped_column(primary_key=True)  # the provider's, so a repeat adds no row
    user_id: Mapped[int] = mapped_column(BigInteger, index=True)
    amount: Mapped[int]


class Paid(BaseModel):
    id: str = Field(pattern=r"^[ -~]{1,100}$")
    user_id: int = Field(gt=0, lt=2**63)
    amount: int = Field(gt=0, lt=2**31)


@router.message(Command("app"))
async def offer_app(message: Message) -> None:
    if message.chat.type != "private":
        await message.answer("The app opens in a private chat with me.")
        return
    button = InlineKeyboardBuilder().button(text="Open", web_app=WebAppInfo(url=APP_URL))
    await message.answer("Your balance is in the app.", reply_markup=button.as_markup())


@routes.get("/app")
async def show_page(request: web.Request) -> web.Response:
    return web.Response(text=PAGE, content_type="text/html")


@routes.post("/app/balance")
async def show_balance(
    request: web.Request, bot: Bot, session: AsyncSession, clock: Clock
) -> web.Response:
    try:
        launch = safe_parse_webapp_init_data(bot.token, await request.text())
    except (ValueError, TypeError, LookupError):
        raise web.HTTPUnauthorized(text="Open this from Telegram.") from None
    if not launch.user or clock.now() - launch.auth_date > MAX_AGE:  # aiogram checks no age
        raise web.HTTPUnauthorized(text="Open the app again.")
    total = select(func.sum(Payment.amount)).where(Payment.user_id == launch.user.id)
    return web.Response(text=str(await session.scalar(total) or 0))


@routes.post("/paid")
async def take_payment(
    request: web.Request, settings: Settings, db: Transaction, jobs: Jobs
) -> web.Response:
    body, secret = await request.read(), getattr(settings, "payment_secret", None)
    shown = request.headers.get("X-Signature", "")
    expected = hmac.new(str(secret).encode(), body, "sha256").hexdigest()
    if not (secret and shown.isascii() and hmac.compare_digest(shown, expected)):
        raise web.HTTPUnauthorized
    try:
        paid = Paid.model_validate_json(body)
    except ValidationError:
        raise web.HTTPBadRequest(text="Expected id, user_id and amount.") from None
    add = db.database.insert(Payment).values(paid.model_dump()).on_conflict_do_nothing()
    if (await db.execute(add.returning(Payment.id))).first():
        await jobs.later(0, thank, user_id=paid.user_id, amount=paid.amount)  # after the commit
    return web.Response(text="ok")


async def thank(bot: Bot, user_id: int, amount: int) -> None:
    await bot.send_message(user_id, f"Thank you! {amount} was added to your balance.")
