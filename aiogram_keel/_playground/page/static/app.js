// The frame in which a Mini App runs, and its main button. web-app.js is the other end.
import { $ } from "./dom.js";

let sendData, pay, paying;
const tell = (eventType, eventData) => $("app-frame").contentWindow.postMessage(JSON.stringify({ eventType, eventData }), "*");

export function showApp(address, onData, onInvoice) {
  [sendData, pay] = [onData, onInvoice];
  $("main-button").hidden = true;
  $("app-frame").src = address;
  $("app").showModal();
}

addEventListener("message", ({ source, data }) => {
  if (source !== $("app-frame").contentWindow || typeof data !== "string" || data[0] !== "{") return;
  const { eventType, eventData } = JSON.parse(data);
  if (eventType === "web_app_setup_main_button") {
    const { text, is_visible, is_active } = eventData;
    Object.assign($("main-button"), { textContent: text, hidden: !is_visible, disabled: is_active === false });
  }
  if (eventType === "web_app_open_invoice") {
    const close = (turn) => tell("invoice_closed", { ...eventData, status: turn?.hasPaid ? "paid" : "failed" });
    paying ??= pay(eventData.url).then(close).finally(() => (paying = undefined)); // one invoice is open at a time
  }
  if (eventType === "web_app_data_send") sendData(eventData.data);
  if (eventType === "web_app_data_send" || eventType === "web_app_close") $("app").close();
});
$("main-button").onclick = () => tell("main_button_pressed");
$("app").onclose = () => $("app-frame").removeAttribute("src");
