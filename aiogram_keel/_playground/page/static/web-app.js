// Stands in for Telegram's script inside a Mini App. It speaks to the playground as that one does
// to Telegram's web client, by messages to the parent window.
(() => {
  const launch = new URLSearchParams(location.hash.replace(/^#([^?]*\?)?/, ""));
  // Only the first page gets it in its address, so the frame's name keeps it for the others.
  if (launch.has("tgWebAppVersion")) window.name = launch.get("tgWebAppData") ?? "";
  const initData = window.name;
  const tell = (eventType, eventData = {}) => parent.postMessage(JSON.stringify({ eventType, eventData }), "*");
  const listeners = new Set(), invoices = new Map();
  const events = { mainButtonClicked: listeners, invoiceClosed: new Set() };
  const look = { text: "CONTINUE", isVisible: false, isActive: true };
  const change = (changes) => {
    Object.assign(look, changes);
    tell("web_app_setup_main_button", { text: look.text, is_visible: look.isVisible, is_active: look.isActive });
    return MainButton;
  };
  const MainButton = {
    setText: (text) => change({ text }),
    show: () => change({ isVisible: true }),
    hide: () => change({ isVisible: false }),
    enable: () => change({ isActive: true }),
    disable: () => change({ isActive: false }),
    showProgress: () => MainButton,
    hideProgress: () => MainButton,
    setParams: ({ text = look.text, is_visible = look.isVisible, is_active = look.isActive }) =>
      change({ text, isVisible: is_visible, isActive: is_active }),
    onClick: (listener) => (listeners.add(listener), MainButton),
    offClick: (listener) => (listeners.delete(listener), MainButton),
  };
  for (const name in look) {
    Object.defineProperty(MainButton, name, { get: () => look[name], set: (value) => change({ [name]: value }) });
  }
  addEventListener("message", ({ source, data }) => {
    const { eventType, eventData } = source === parent ? JSON.parse(data) : {};
    if (eventType === "main_button_pressed") listeners.forEach((each) => each());
    if (eventType !== "invoice_closed") return;
    invoices.get(eventData.url)?.(eventData.status);
    events.invoiceClosed.forEach((each) => each(eventData));
  });
  const fields = [...new URLSearchParams(initData)].map(([name, text]) => [name, name === "user" ? JSON.parse(text) : text]);
  window.Telegram = {
    WebApp: {
      initData, MainButton,
      initDataUnsafe: Object.fromEntries(fields),
      version: "8.0", platform: "web", colorScheme: "light", themeParams: {},
      sendData: (data) => tell("web_app_data_send", { data: String(data) }),
      openInvoice: (url, callback) => (invoices.set(url, callback), tell("web_app_open_invoice", { url })),
      close: () => tell("web_app_close"),
      onEvent: (name, listener) => events[name]?.add(listener),
      offEvent: (name, listener) => events[name]?.delete(listener),
      ready() {},
      expand() {},
    },
  };
})();
