"""An inline search over a table of recipes, and payment in Telegram Stars. Try /shop.

Stars are for digital goods only, and a bot that sells must answer /paysupport. Turn on inline mode
at @BotFather. It leaves out a catalogue too large to read for each search. This has tables: run
`make migration` after copying it.
"""

from aiogram import F, Router
from aiogram.filters import Command
from aiogram.methods import SendMessage
from aiogram.types import (
    InlineQuery,
    InlineQueryResultArticle,
    InputInvoiceMessageContent,
    LabeledPrice,
    Message,
    PreCheckoutQuery,
    RefundedPayment,
    SuccessfulPayment,
)
from aiogram.utils.keyboard import InlineKeyboardBuilder
from sqlalchemy import BigInteger, delete, select
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from aiogram_keel import Database

router = Router(name=__name__)

STOCK = {"green-tea": ("Green tea", 25), "black-tea": ("Black tea", 20), "mug": ("Mug cake", 150)}
RECIPES = {
    "green-tea": "Steep 3 g in 200 ml of water at 75 °C, for two minutes.",
    "black-tea": "Steep 3 g in 200 ml of boiling water, for four minutes.",
    "mug": "Stir an egg with two spoons each of flour, sugar and milk. Microwave for a minute.",
}
SUPPORT = "For a refund or any trouble with a payment, write to support@example.org."


class Base(DeclarativeBase):
    pass


class Product(Base):
    __tablename__ = "products"
    code: Mapped[str] = mapped_column(primary_key=True)
    title: Mapped[str]
    stars: Mapped[int]


class Order(Base):
    __tablename__ = "orders"
    charge_id: Mapped[str] = mapped_column(primary_key=True)  # a refund needs it
    user_id: Mapped[int] = mapped_column(BigInteger)
    product_code: Mapped[str]
    stars: Mapped[int]
    is_refunded: Mapped[bool] = mapped_column(default=False)


@router.startup()
async def stock_the_shelves(database: Database) -> None:
    rows = [{"code": code, "title": title, "stars": n} for code, (title, n) in STOCK.items()]
    add = database.insert(Product).values(rows)
    changes = {"title": add.excluded.title, "stars": add.excluded.stars}
    async with database.transaction() as db:
        await db.execute(add.on_conflict_do_update(index_elements=["code"], set_=changes))
        await db.execute(delete(Product).where(Product.code.not_in(STOCK)))


@router.message(Command("shop"))
async def invite(message: Message) -> None:
    button = InlineKeyboardBuilder().button(text="Search", switch_inline_query_current_chat="")
    await message.answer("Recipes, for Stars.", reply_markup=button.as_markup())


@router.message(Command("paysupport"))
async def explain_support(message: Message) -> None:
    await message.answer(SUPPORT)


@router.inline_query()
async def search(query: InlineQuery, session: AsyncSession) -> None:
    words = query.query.strip().casefold()  # here, as SQLite ignores case only in Latin letters
    products = await session.scalars(select(Product).order_by(Product.title))
    found = [offer(product) for product in products if words in product.title.casefold()]
    await query.answer([*found[:50]], cache_time=5)


def offer(product: Product) -> InlineQueryResultArticle:
    invoice = InputInvoiceMessageContent(
        title=product.title,
        description=f"{product.title}: the recipe, as a message",
        payload=product.code,
        currency="XTR",
        prices=[LabeledPrice(label=product.title, amount=product.stars)],
    )
    return InlineQueryResultArticle(
        id=product.code,
        title=product.title,
        description=f"{product.stars} Stars",
        input_message_content=invoice,
    )


@router.pre_checkout_query()
async def check_out(query: PreCheckoutQuery, session: AsyncSession) -> None:
    """An invoice can be paid long after it was sent."""
    product = await session.get(Product, query.invoice_payload)
    if product and product.code in RECIPES and product.stars == query.total_amount:
        await query.answer(ok=True)
    else:
        await query.answer(ok=False, error_message="That offer has ended. Please search again.")


@router.message(F.successful_payment.as_("payment"))
async def take_payment(
    message: Message, payment: SuccessfulPayment, session: AsyncSession
) -> SendMessage | None:
    if await session.get(Order, payment.telegram_payment_charge_id):
        return None  # Telegram has told of this charge before
    order = Order(
        charge_id=payment.telegram_payment_charge_id,
        user_id=message.chat.id,
        product_code=payment.invoice_payload,
        stars=payment.total_amount,
    )
    session.add(order)
    # Returned, not awaited: it is sent after the commit, so a refusal cannot undo the order.
    goods = RECIPES.get(order.product_code, "That is no longer sold: see /paysupport.")
    return message.answer(
        f"Thank you! We have received {order.stars} Stars.\n\n{goods}", parse_mode=None
    )


@router.message(F.refunded_payment.as_("refund"))
async def note_refund(message: Message, refund: RefundedPayment, session: AsyncSession) -> None:
    if order := await session.get(Order, refund.telegram_payment_charge_id):
        order.is_refunded = True
