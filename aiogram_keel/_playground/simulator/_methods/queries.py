"""The methods that answer a query, and payments."""

import re

from .._limits import check
from .._model import BOT, Telegram
from .._refusals import Json, bad_request, require, require_fields
from . import method
from .members import user_id_in
from .sending import is_increasing, post, words_in

QUERY_SECONDS = 150  # by the clock, so a test can let a press grow old
CHECKOUT_SECONDS, MONTH = 10, 2592000


def close_query(tg: Telegram, query_id: object) -> None:
    tg.open_queries.remove(check_query(tg, query_id))


def check_query(tg: Telegram, query_id: object, seconds: float = QUERY_SECONDS) -> object:
    if (
        query_id not in tg.open_queries
        or tg.now() - (tg.open_queries[query_id] or tg.now()) > seconds
    ):
        raise bad_request("query is too old and response timeout expired or query ID is invalid")
    return query_id


@method
async def answer_callback_query(tg: Telegram, params: Json) -> bool:
    # The source does not say what becomes of a second answer, so it is taken and not shown.
    query_id = check_query(tg, params.get("callback_query_id"))
    if query_id in tg.answered:
        params.pop("text", None)
        params.pop("show_alert", None)
    tg.answered.add(query_id)
    return True


@method
async def answer_pre_checkout_query(tg: Telegram, params: Json) -> bool:
    if not params.get("ok"):
        require(params, "error_message")
    query_id = params.get("pre_checkout_query_id") or params.get("shipping_query_id")
    tg.open_queries.remove(check_query(tg, query_id, CHECKOUT_SECONDS))
    return True


@method
async def answer_shipping_query(tg: Telegram, params: Json) -> bool:
    if params.get("ok"):  # [Client.cpp: get_shipping_options]
        require(params, "shipping_options")
        for option in params["shipping_options"]:
            require_fields(option, "ShippingOption", "id", "title", "prices")
            for name, called in (("id", "identifier"), ("title", "title")):
                if not option[name]:
                    reason = f"ShippingOption {called} must be non-empty"
                    raise bad_request(f"can't parse ShippingOption: {reason}")
    return await answer_pre_checkout_query(tg, params)


@method
async def send_invoice(tg: Telegram, params: Json) -> Json:
    message = post(tg, params, invoice=invoice_of(params))
    tg.note(message)["payload"] = params["payload"]
    return tg.keep(with_pay_button(message))


@method
async def create_invoice_link(tg: Telegram, params: Json) -> str:
    link = f"https://t.me/$invoice{next(tg.files.numbers)}"
    period = {"subscription_period": params.get("subscription_period")}
    tg.invoice_links[link] = invoice_of(params) | period, params["payload"]
    return link


@method
async def refund_star_payment(tg: Telegram, params: Json) -> bool:
    """TDLib passes the call on, so the two refusals are as bots report them.

    [Client.cpp: process_refund_star_payment_query]
    """
    user_id = user_id_in(params)
    require(params, "telegram_payment_charge_id")
    if not tg.charges:  # nobody has paid here, so the test has made up the charge
        return True
    if (paid := tg.charges.get(charge := params["telegram_payment_charge_id"], {})) is None:
        raise bad_request("CHARGE_ALREADY_REFUNDED")
    if not paid or paid["from"]["id"] != user_id:
        raise bad_request("CHARGE_NOT_FOUND")
    # Bots report that this message is from the bot itself, and not from the payer.
    tg.cause({"message": refund_message(tg, charge)["message"] | {"from": BOT}})
    return True


@method
async def send_gift(tg: Telegram, params: Json) -> bool:
    """The bot has as many Stars as it needs, and every gift exists."""
    require(params, "gift_id")
    check("gift text", words_in(params, "text"))
    if "chat_id" in params:
        tg.find_chat(params["chat_id"])
    else:
        user_id_in(params)
    return True


@method
async def get_star_transactions(tg: Telegram, params: Json) -> Json:
    offset, limit = max(params.get("offset", 0), 0), min(max(params.get("limit", 100), 1), 100)
    return {"transactions": list(tg.star_transactions)[offset : offset + limit]}


def note_stars(tg: Telegram, paid: Json, side: str) -> None:
    """The payer is the source of a payment, and the receiver of a refund. Both have one id."""
    if (terms := paid["successful_payment"]).get("currency") == "XTR":
        payer = {"type": "user", "transaction_type": "invoice_payment", "user": paid["from"]}
        charge = {"id": terms["telegram_payment_charge_id"], "amount": terms["total_amount"]}
        payer["invoice_payload"] = terms["invoice_payload"]
        tg.star_transactions.append(charge | {"date": int(tg.now()), side: payer})


def refund_message(tg: Telegram, charge: str) -> Json:
    """[Client.cpp: JsonRefundedPayment]"""
    paid, tg.charges[charge] = tg.charges[charge], None
    note_stars(tg, paid, "receiver")
    kept = {name: paid[name] for name in ("chat", "from")}
    header = {"message_id": next(tg.message_ids), "date": int(tg.now())}
    told = ("currency", "total_amount", "invoice_payload", "telegram_payment_charge_id")
    terms = {name: value for name, value in paid["successful_payment"].items() if name in told}
    return {"message": kept | header | {"refunded_payment": terms}}


def invoice_of(params: Json) -> Json:
    """[Client.cpp: get_labeled_price_parts; InputInvoice.cpp: process_input_message_invoice]"""
    require(params, "title", "description", "payload", "currency", "prices")
    if not params["prices"]:
        raise bad_request("there must be at least one price part")
    if not all(price.get("label") for price in params["prices"]):
        raise bad_request("can't parse LabeledPrice: LabeledPrice label must be non-empty")
    invoice = {name: params[name] for name in ("title", "description", "currency")}
    total = sum(price["amount"] for price in params["prices"])
    tips = params.get("suggested_tip_amounts", [])
    if total <= 0:
        raise bad_request("total price must be positive")
    if any(tip > params.get("max_tip_amount", 0) for tip in tips):
        raise bad_request("suggested tip amount can't be bigger than max_tip_amount")
    for name in ("title", "description", "payload"):
        check(f"invoice {name}", params[name])
    is_stars, period = params.get("currency") == "XTR", params.get("subscription_period")
    problems = {  # these rules are the documentation's
        "CURRENCY_INVALID": not re.fullmatch("[A-Za-z]{3}", params["currency"]),
        "STARS_INVOICE_INVALID": is_stars
        and (params["prices"][1:] or params.get("max_tip_amount")),
        "suggested tip amounts must be positive and increasing": not is_increasing([0, *tips]),
        "SUBSCRIPTION_PERIOD_INVALID": period and not (is_stars and period == MONTH),
        "SUBSCRIPTION_AMOUNT_INVALID": period and total > 10000,
    }
    for problem in filter(problems.get, problems):
        raise bad_request(problem)
    return invoice | {"total_amount": total, "start_parameter": params.get("start_parameter", "")}


def with_pay_button(message: Json) -> Json:
    return {"reply_markup": {"inline_keyboard": [[{"text": "Pay", "pay": True}]]}} | message
