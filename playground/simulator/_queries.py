"""The methods that answer a query, and payments."""

from playground.simulator._chats import Recent
from playground.simulator._keyboards import inline_keyboard
from playground.simulator._refusals import Json, bad_request, require, utf16_length
from playground.simulator._sending import Sending
from playground.simulator._text import text_fields


class Queries(Sending):
    def __init__(self) -> None:
        super().__init__()
        self.invoice_links = Recent()  # and the invoice behind each
        self.offers = Recent()  # each user's last inline query, and its results
        self.charges = Recent()  # each payment's message by its charge id, or None once refunded

    def close_query(self, query_id: object) -> None:
        if query_id not in self.open_queries:
            raise bad_request(
                "query is too old and response timeout expired or query ID is invalid"
            )
        self.open_queries.remove(query_id)

    async def answer_callback_query(self, params: Json) -> bool:
        if utf16_length(params.get("text", "")) > 200:
            raise bad_request("MESSAGE_TOO_LONG")
        self.close_query(params.get("callback_query_id"))
        return True

    async def answer_inline_query(self, params: Json) -> bool:
        results = params.get("results", [])
        if len(results) > 50:
            raise bad_request("too many inline query results specified")
        if len({result["id"] for result in results}) < len(results):
            raise bad_request("RESULT_ID_DUPLICATE")
        for result in results:
            inline_keyboard(result)
            content_of_result(result)
        self.close_query(params.get("inline_query_id"))
        return True

    async def answer_checkout(self, params: Json) -> bool:
        if not params.get("ok"):
            require(params, "error_message")
        self.close_query(params.get("pre_checkout_query_id") or params.get("shipping_query_id"))
        return True

    async def send_invoice(self, params: Json) -> Json:
        message = self.post(params, invoice=invoice_of(params))
        self.note(message)["payload"] = params["payload"]
        return self.keep(with_pay_button(message))

    async def create_invoice_link(self, params: Json) -> str:
        link = f"https://t.me/$invoice{next(self.files.numbers)}"
        self.invoice_links[link] = invoice_of(params), params["payload"]
        return link

    async def refund(self, params: Json) -> bool:
        require(params, "telegram_payment_charge_id")
        if paid := self.charges.get(charge := params["telegram_payment_charge_id"]):
            self.charges[charge] = None
            kept = {name: paid[name] for name in ("chat", "from")}
            header = {"message_id": next(self.message_ids), "date": int(self.now())}
            self.cause(
                {"message": kept | header | {"refunded_payment": paid["successful_payment"]}}
            )
        return True


def invoice_of(params: Json) -> Json:
    require(params, "title", "description", "payload", "currency", "prices")
    if not params["prices"]:
        raise bad_request("there must be at least one price")
    if not all(price.get("label") for price in params["prices"]):
        raise bad_request("can't parse labeled price: LabeledPrice label must be non-empty")
    invoice = {name: params[name] for name in ("title", "description", "currency")}
    total = sum(price["amount"] for price in params["prices"])
    return invoice | {"total_amount": total, "start_parameter": params.get("start_parameter", "")}


def with_pay_button(message: Json) -> Json:
    return {"reply_markup": {"inline_keyboard": [[{"text": "Pay", "pay": True}]]}} | message


def content_of_result(result: Json) -> Json:
    """What a message holds when someone chooses this inline result."""
    content = result.get("input_message_content") or {}
    if "payload" in content:
        return {"invoice": invoice_of(content)}
    if "message_text" in content:
        return text_fields(content | {"text": content["message_text"]})
    caption = text_fields(result, "caption").get("caption")
    return {"text": caption or result.get("title") or f"({result['type']})"}
