"""A person uses inline mode, and pays."""

from ..simulator import BOT, Json
from ..simulator._methods.inline import content_of_result
from ..simulator._methods.queries import note_stars, refund_message, with_pay_button
from ._answers import Answer, Shown
from ._someone import NotPossible, Someone, check_typed, key_of


class Buyer(Someone):
    async def ask_inline(self, query: str = "") -> Answer:
        """As if they typed the bot's @username and then `query`."""
        check_typed("inline query", query)
        asked = {"id": str(next(self.world.telegram.message_ids)), "from": self.user}
        results: list[Json] = []
        self.world.telegram.offers[self.id] = query, results  # a later query takes its place
        answer = await self.world.deliver(
            {"inline_query": asked | {"query": query, "offset": "", "chat_type": "sender"}}
        )
        results += [r for each in answer.values("answerInlineQuery", "results") for r in each or []]
        return answer

    async def choose(self, title: str, chat: Json | None = None, nth: int = 0) -> Answer:
        """Send a result of their last inline query: by its id, or the `nth` with that title."""
        telegram = self.world.telegram
        query, results = telegram.offers.get(self.id, ("", []))
        if not (result := key_of(results, "title", title, nth) or key_of(results, "id", title)):
            raise NotPossible(f"The last inline query gave no result called {title!r}")
        self._check_may_write(chat)
        content = content_of_result(telegram, result)
        (message,) = self.message(chat=chat, via_bot=BOT, **content).values()
        chosen = {"result_id": result["id"], "from": self.user, "query": query}
        if "reply_markup" in result:
            message["reply_markup"] = result["reply_markup"]
            chosen["inline_message_id"] = f"{message['chat']['id']}:{message['message_id']}"
        if "invoice" in message:
            telegram.note(message)["payload"] = result["input_message_content"]["payload"]
            message = with_pay_button(message)
        return await self.world.deliver({"message": message}, {"chosen_inline_result": chosen})

    async def pay(self, invoice: Shown | str | None = None, chat: Json | None = None) -> Answer:
        """The last invoice in the chat, unless another or a link is given.

        The payment follows only if the bot approves the checkout.
        """
        telegram = self.world.telegram
        if isinstance(invoice, str):
            bill, payload = telegram.invoice_links[invoice]
        else:
            shown = invoice or self._need(chat, lambda m: m.kind == "invoice", "no invoice")
            bill, payload = shown.json["invoice"], telegram.noted(shown.json).get("payload")
        if not payload:
            raise NotPossible("That invoice is not one that the bot has sent")
        number = str(next(telegram.message_ids))
        terms = {name: bill[name] for name in ("currency", "total_amount")}
        terms["invoice_payload"] = payload
        checkout = {"pre_checkout_query": {"id": number, "from": self.user, **terms}}
        answer = await self.world.deliver(checkout)
        if True not in answer.values("answerPreCheckoutQuery", "ok"):
            return answer
        terms |= {
            "telegram_payment_charge_id": f"charge-{number}",
            "provider_payment_charge_id": "",
        }
        if period := bill.get("subscription_period"):
            terms |= dict.fromkeys(["is_recurring", "is_first_recurring"], True)
            terms["subscription_expiration_date"] = int(telegram.now()) + period
        paid = self.message(successful_payment=terms)
        telegram.charges[f"charge-{number}"] = paid["message"]
        note_stars(telegram, paid["message"], "source")
        return Answer(answer.calls + (await self.world.deliver(paid)).calls)

    async def repeat_payment(self) -> Answer:
        """The bot is told of their last payment once more, with the same charge id."""
        paid = self.world.telegram.charges[self._last_charge()]
        return await self.world.deliver({"message": paid})

    async def get_refund(self) -> Answer:
        """For their last payment, as when Telegram's support has granted one."""
        return await self.world.deliver(refund_message(self.world.telegram, self._last_charge()))

    def _last_charge(self) -> str:
        charges = self.world.telegram.charges
        mine = [each for each, paid in charges.items() if paid and paid["from"]["id"] == self.id]
        if not mine:
            raise NotPossible(f"{self.name} has no payment to get back")
        return str(mine[-1])
