// The chat: who you are, what you send, and what the simulator's chats show.
import { showApp } from "./app.js";
import { $, button, element, failureNode, once, sync } from "./dom.js";
import { draftNode, keyRows, messageNode } from "./message.js";
import { showTrace } from "./trace.js";

const ACTIONS = { typing: "typing…", upload_document: "sending a file…" };
const CHATS = { alisa: "Alisa", bob: "Bob", stranger: "Stranger", admin: "Admin", group: "Team", forum: "Forum", channel: "News" };
const MAX_UPLOAD = 5e6;
const ON_A_MESSAGE = ["press", "vote", "react", "edit"];
const CAN_REPLY = ["text", "photo", "album", "voice", "sticker", "location"];
const NOT_RUNNING = "The bot is not running";
const STOPPED = "The playground has stopped. Start it again in its terminal.";

// A refresh keeps who and where you are, and which news you have seen.
const saved = { who: "alisa", where: "private", topicId: 0, language: "en", read: {}, ...JSON.parse(sessionStorage.place ?? "{}") };
let view, watching, intent, chosen, anchor, lastAct, attached = [], clicks = 0, repeatedAt = 0, isFollowing = true;
const underWay = new Set();
let lastAccepted = Promise.resolve();

const here = () => (saved.where === "private" ? saved.who : saved.where);
const inline = () => `@${view.username} `;
const keep = () => (sessionStorage.place = JSON.stringify(saved));
const report = (error) => ($("problem").textContent = error instanceof TypeError ? STOPPED : error.message);

async function post(path, body = {}) {
  const headers = { "Content-Type": "application/json" };
  const response = await fetch(path, { method: "POST", headers, body: JSON.stringify(body) });
  if (!response.ok) throw new Error(await response.text());
  $("problem").textContent = "";
  return response;
}

// Acts reach the server in the order in which they were made. Their answers may overlap.
async function takeTurn(path, body, { accepted, refused } = {}) {
  const place = `${saved.who} ${here()}`;
  const newest = view?.messages.at(-1)?.id;
  const accepting = lastAccepted.then(() => post(path, body));
  const own = (lastAccepted = accepting.catch(() => refused?.()));
  try {
    const response = await accepting;
    accepted?.();
    anchor = ON_A_MESSAGE.includes(body.kind) && body.message_id && { id: body.message_id, newest };
    [chosen, isFollowing] = [undefined, isFollowing || !anchor];
    $("results").replaceChildren();
    if (!["press", "vote", "react"].includes(body.kind)) $("text").focus({ preventScroll: true });
    const turn = JSON.parse((await response.text()).trim().split("\n").at(-1));
    if (place !== `${saved.who} ${here()}`) return turn; // it is in that person's chat, as a note
    if (turn.kind === "inline" && turn.results && own === lastAccepted) showResults(turn);
    if (turn.alert) {
      $("alert-text").textContent = turn.alert;
      $("alert").showModal();
    }
    if (turn.kind === "topic") moveTo({ topicId: turn.messages[0] });
    return turn;
  } catch (error) {
    report(error);
  }
}

function showResults({ results, isOffered }) {
  const nodes = results.map(({ id, title, description }) =>
    button("", once(() => act("choose", title, { data: id })), element("b", "", title), description && element("small", "", description)));
  const none = element("p", "event", isOffered ? "No results." : "The bot has not answered the query.");
  $("results").replaceChildren(...(nodes.length ? nodes : [none]));
}

function actionOf(kind, text, more) {
  const { who, where, language, topicId } = saved;
  return { who, where, language, topic_id: topicId, kind, text, ...more };
}

// A button acts once for a double click, and not again until the bot has finished with it.
async function act(kind, text = "", more = {}, hooks) {
  const action = actionOf(kind, text, more), same = JSON.stringify(action);
  const isDouble = clicks === 2 || (clicks > 2 && !more.data); // quick presses on Next count, but not on Pay
  const isRepeated = underWay.has(same) || (isDouble && same === lastAct);
  if (isRepeated && ["press", "vote", "react", "pay_link"].includes(kind)) return;
  underWay.add((lastAct = same));
  return takeTurn("/act", action, hooks).finally(() => underWay.delete(same));
}

// A suggestion goes as the reply that has been begun, if it can.
function suggest(kind, text) {
  if (kind === "inline") return write(inline());
  if (intent?.kind !== "reply" || !CAN_REPLY.includes(kind)) return act(kind, text);
  return act(kind === "text" ? "reply" : kind, text, { message_id: intent.id }, { accepted: () => setIntent() });
}

async function openApp(label, id, data) {
  const { address } = await (await post("/app", actionOf("app", label, { message_id: id, data }))).json();
  showApp(address, (sent) => act("app_data", sent, { label: id ? "" : label }), (link) => act("pay_link", link));
}

function setIntent(next) {
  if (intent?.kind === "edit") write(intent.typed); // its text was only lent to the input field
  intent = next && { ...next, typed: $("text").value };
  const cancel = button("plain", () => setIntent(), "Cancel");
  $("intent").replaceChildren(...(next ? [element("span", "", next.label), cancel] : []));
  $("text").focus({ preventScroll: true });
}

function attach(files) {
  attached = files;
  const label = `Attached: ${files.map((file) => file.name).join(", ")}. Add a caption, or just send.`;
  $("attached").replaceChildren(...(files.length ? [element("span", "", label), button("plain", () => attach([]), "Remove")] : []));
  $("text").focus({ preventScroll: true });
}

function write(text) {
  $("text").value = text;
  fitInput();
  $("text").focus({ preventScroll: true });
}

function fitInput() {
  $("text").style.height = "auto";
  $("text").style.height = `${$("text").scrollHeight + 2}px`;
}

function press(key, id) {
  if (key.web_app) return openApp(key.text, id, key.web_app.url).catch(report);
  if (key.vote) return act("vote", key.vote, { message_id: id, data: key.id });
  const query = key.switch_inline_query_current_chat ?? key.switch_inline_query;
  const sends = ["contact", "location"].find((each) => key[`request_${each}`]) ?? "text";
  if (query === undefined) return act("press", key.text ?? key, { message_id: id, data: id ? key.callback_data : sends });
  return act("inline", query);
}

// Messages, and between them what is not a message: presses, alerts, silence and new days.
function timeline() {
  const items = view.earlier ? [{ place: 0, day: view.messages[0].day, note: `${view.earlier} earlier messages are not shown` }] : [];
  for (const message of view.messages) {
    const last = items.at(-1)?.parts;
    const turn = view.turns.findLast((each) => each.messages.includes(message.id));
    if (message.album && last?.[0].album === message.album) last.push(message);
    else items.push({ place: message.id, day: message.day, parts: [message], turn: turn?.place });
  }
  for (const turn of view.turns.filter(({ place }) => !view.earlier || place >= view.messages[0].id - 1)) {
    const name = CHATS[turn.who];
    const done = turn.call === "repeat_payment" ? "’s payment was reported again" : {
      press: ` pressed “${turn.text}”`, button: ` pressed “${turn.text}”`, inline: ` asked inline: “${turn.text}”`,
      react: " changed their reaction", edit: " edited a message", block: " blocked the bot", unblock: " unblocked the bot",
      vote: ` voted for “${turn.text}”`, stop: " pressed Stop", pay_link: " opened an invoice",
    }[turn.kind];
    const gone = turn.isDeleted && !["topic", "join", "leave"].includes(turn.kind) && " sent a message that was deleted";
    if (gone || (done && (!turn.messages.length || turn.call === "repeat_payment"))) {
      items.push({ place: turn.place, day: turn.day, turn: turn.place, note: name + (gone || done) });
    }
    const isOwn = turn.who === saved.who;
    const answer = (turn.alert && `Alert${isOwn ? "" : ` for ${name}`}: ${turn.alert}`) || (turn.notice && `Notice: ${turn.notice}`);
    const isQuiet = turn.silent && !(view.bot.isOutside && view.messages.some((each) => each.fromBot && each.id > turn.end));
    const note = turn.failed || isQuiet ? turn.verdict : answer;
    if (note) items.push({ place: turn.end, day: turn.day, turn: turn.place, note, failed: turn.failed });
  }
  items.sort((a, b) => a.place - b.place);
  return items.flatMap((item, index) => {
    const own = { ...item, you: view.you.id };
    return item.day === items[index - 1]?.day ? [own] : [{ date: item.day, place: item.place }, own];
  });
}

function itemNode({ date, note, failed, parts, turn, draft }) {
  if (draft) return draftNode(draft, () => act("stop"));
  const explain = turn && (() => (choose(turn), showTracePanel()));
  if (date) return element("p", "event date", date);
  if (note) return element("p", `event ${failed ? "failed" : ""}`, button("plain", explain, note));
  const [{ id, isOwn }] = parts;
  return messageNode(parts, {
    mine: isOwn,
    inGroup: saved.where !== "private",
    explain,
    press: (key) => press(key, id),
    reply: () => setIntent({ kind: "reply", id, label: `Reply to: ${parts[0].text ?? parts[0].kind}` }),
    react: () => act("react", "👍", { message_id: id }),
    edit: (part) => {
      setIntent({ kind: "edit", id: part.id, label: "Edit the message" });
      write(part.text ?? "");
    },
  });
}

// On a phone, it lies below the chat.
const showTracePanel = () => document.querySelector(".trace").scrollIntoView({ block: "nearest" });

function choose(place) {
  chosen = place;
  showTrace([...view.turns, ...view.background].find((turn) => turn.place === place) ?? view.turns.at(-1)).catch(report);
}

function suggestions() {
  if (saved.where === "channel") return [view.you.inGroup ? ["Unsubscribe", "leave"] : ["Subscribe", "join"]];
  const group = saved.where !== "private";
  const commands = view.menus[group ? "group" : saved.who === "admin" ? "admin" : "private"]
    .map((name) => (["ban", "unban"].includes(name) ? `/${name} ${view.stranger}` : `/${name}`));
  const standing = group
    ? (view.you.inGroup ? ["Leave the group", "leave"] : ["Join the group", "join"])
    : (view.you.blocked ? ["Unblock the bot", "unblock"] : ["Block the bot", "block"]);
  return [
    ...[...commands, "Hello!", "Ask @carol"].map((text) => [text, "text", text]),
    ["Send a photo", "photo"], ["Send an album", "album"], ["Forward a post", "forward", "Big news!"],
    ["Voice", "voice"], ["Sticker", "sticker"], ["Location", "location"], ["Ask inline", "inline"], standing,
  ];
}

function showBot({ state, reloads, failure, isMoving, mistakes = [] }) {
  if (state === "running" && $("problem").textContent.startsWith(NOT_RUNNING)) $("problem").textContent = "";
  const again = once(() => ((repeatedAt = reloads), showBot(view.bot), takeTurn("/again", {})));
  const offer = view.canRepeat && repeatedAt !== reloads && button("", again, "Send the last update again");
  const gaps = view.notModelled.join(", ");
  sync($("bot"), [
    state === "failed" && { failure },
    state === "reloading" && { text: "Reloading…" },
    state === "running" && isMoving && { text: "One moment…" },
    state === "running" && reloads > 0 && { text: `Reloaded (${reloads}).`, offer: Boolean(offer) },
    ...mistakes.map((text) => ({ text })),
    gaps && { text: `Not modelled by the simulator, so the result was made up: ${gaps}` },
  ].filter(Boolean), (item) => (item.failure ? failureNode(failure) : element("p", "", item.text, item.offer && offer)));
}

// The forum's topics, the latest jobs and requests, and the menu button.
function showTabs() {
  const hasTopics = saved.where === "forum" || view.topics.length > 0;
  const topics = [{ id: 0, name: "General" }, ...view.topics].map((each) => ({ ...each, on: each.id === saved.topicId }));
  sync($("topics"), hasTopics ? [...topics, { add: true }] : [], ({ id, name, on, add }) => {
    if (add) return button("", () => setIntent({ kind: "topic", label: "Name the new topic" }), "New topic");
    const tab = button("", () => moveTo({ topicId: id }), `# ${name}`);
    tab.setAttribute("aria-pressed", on);
    return tab;
  });
  sync($("background"), view.background.map(({ place, name, failed, at, isRed }) => [place, isRed, failed ? `${name} failed, ${at}` : name]),
    ([place, isRed, label]) => button(isRed ? "failed" : "", () => choose(place), label));
  Object.assign($("menu-button"), { hidden: !view.menuButton, textContent: view.menuButton ?? "" });
}

function show() {
  if (saved.topicId && !view.topics.some(({ id }) => id === saved.topicId)) return moveTo({ topicId: 0 });
  document.body.classList.toggle("outside", Boolean(view.bot.isOutside));
  for (const option of $("who").options) option.text = `${CHATS[option.value]} (${view.ids[option.value]})`;
  saved.read[here()] = view.news[here()];
  keep();
  const tabs = Object.keys(CHATS).map((name) => ({ name, on: name === here(), news: view.news[name] > (saved.read[name] ?? 0) }));
  sync($("chats"), tabs, ({ name, on, news }) => {
    const go = name in { group: 1, forum: 1, channel: 1 } ? { where: name } : { where: "private", who: name };
    const tab = button(news ? "news" : "", () => moveTo(go), CHATS[name], news && element("span", "dot", " ● new"));
    tab.setAttribute("aria-pressed", on);
    return tab;
  });
  showTabs();
  const titles = { group: "Team, a group with the bot", forum: "Forum, a group with topics", channel: "News, a channel" };
  $("title").textContent = titles[saved.where] ?? `${CHATS[saved.who]} (${view.you.id}) and the bot`;
  const action = view.action ? (ACTIONS[view.action] ?? `${view.action}…`) : "";
  if ($("action").textContent !== action) $("action").textContent = action;
  $("day").textContent = view.day.weekend ? `${view.day.label}, weekend` : view.day.label;
  $("day").classList.toggle("weekend", view.day.weekend);
  sync($("language"), view.languages, (code) => new Option(code, code, false, code === saved.language));
  sync($("suggestions"), suggestions(), ([label, kind, text]) =>
    button(kind === "text" ? "" : "act", once(() => suggest(kind, text)), label));
  sync($("keyboard"), view.keyboard ?? [], (row) => keyRows([row], press)[0]);
  showBot(view.bot);
  sync($("messages"), [...timeline(), ...(view.draft ? [{ draft: view.draft }] : [])], itemNode);
  follow();
  choose(chosen);
}

// The list follows its end, unless you have scrolled up since your last act. A message that you
// have acted on stays in view until a new one comes.
function follow() {
  if (anchor && view.messages.at(-1)?.id > anchor.newest) [anchor, isFollowing] = [undefined, true];
  const list = $("messages"), row = anchor && list.querySelector(`[data-id="${anchor.id}"]`);
  if (isFollowing) list.scrollTop = row ? row.offsetTop - list.offsetTop : list.scrollHeight;
}

// Each request is answered when something has changed.
async function watch() {
  watching?.abort();
  const { signal } = (watching = new AbortController());
  for (let seen = ""; !signal.aborted; ) {
    try {
      const query = new URLSearchParams({ who: saved.who, where: saved.where, topic: saved.topicId, seen });
      view = await (await fetch(`/view?${query}`, { signal })).json();
    } catch (error) {
      if (signal.aborted) return;
      report(error);
      seen = "";
      await new Promise((resume) => setTimeout(resume, 1000));
      continue;
    }
    if ($("problem").textContent === STOPPED) $("problem").textContent = "";
    seen = view.version;
    show();
  }
}

function moveTo(place) {
  const before = here(), topicBefore = saved.topicId;
  Object.assign(saved, place);
  if (here() !== before) saved.topicId = 0;
  [anchor, isFollowing] = [undefined, true];
  keep();
  [$("who").value, $("where").value, chosen] = [saved.who, saved.where, undefined];
  $("results").replaceChildren();
  setIntent(intent?.kind === "reply" && here() === before && saved.topicId === topicBefore ? intent : undefined);
  watch();
}

const asBase64 = (file) => new Promise((resolve, reject) => {
  const reader = Object.assign(new FileReader(), { onerror: reject });
  reader.onload = () => resolve({ name: file.name, size: file.size, content: reader.result.split("base64,")[1] ?? "" });
  reader.readAsDataURL(file);
});

$("files").onchange = async () => {
  const files = [...$("files").files];
  $("files").value = "";
  if ([...attached, ...files].reduce((sum, file) => sum + file.size, 0) > MAX_UPLOAD) {
    return report(new Error("The files of one message can be 5 MB at most."));
  }
  const read = await Promise.all(files.map(asBase64));
  attach([...attached, ...read]);
};
$("composer").onsubmit = (event) => {
  event.preventDefault();
  const [text, meant] = [$("text").value, intent];
  const files = meant && meant.kind !== "reply" ? [] : attached;
  if (!view || !(text.trim() || files.length || meant?.kind === "edit")) return;
  // The field is emptied at once, so that a second Enter sends nothing and the next letters stay.
  write("");
  setIntent();
  if (files.length) attach([]);
  const refused = () => (intent || setIntent(meant), attach([...files, ...attached]), write(text + (meant?.kind === "edit" ? "" : $("text").value)));
  if (files.length) act("files", text, { message_id: meant?.id, files }, { refused });
  else if (meant) act(meant.kind, text, { message_id: meant.id }, { refused });
  else if (text.startsWith(inline())) act("inline", text.slice(inline().length), {}, { refused });
  else act("text", text, {}, { refused });
};
$("text").onkeydown = (event) => {
  if (event.key === "Escape") setIntent();
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  $("composer").requestSubmit();
};
$("save").onclick = async () => {
  Object.assign($("save"), { disabled: true, textContent: "Replaying…" });
  try {
    const { code, notes } = await (await post("/test")).json();
    $("notes").replaceChildren(...notes.map((note) => element("li", "", note)));
    $("code").textContent = code;
    $("copy").textContent = "Copy";
    $("download").href = `data:application/octet-stream,${encodeURIComponent(code)}`;
    $("test").showModal();
  } catch (error) {
    report(error);
  }
  Object.assign($("save"), { disabled: false, textContent: "Save as a test" });
};
$("copy").onclick = async () => {
  getSelection().selectAllChildren($("code"));
  await (navigator.clipboard?.writeText($("code").textContent) ?? document.execCommand("copy"));
  $("copy").textContent = "Copied";
};
$("clear").onclick = once(() =>
  confirm("Forget all chats, and the bot's data?") && post("/clear").then(() => (setIntent(), moveTo({ topicId: 0, read: {} })), report));
addEventListener("click", (event) => (clicks = event.detail), true);
$("menu-button").onclick = () => openApp("").catch(report);
$("text").oninput = fitInput;
$("attach").onclick = () => $("files").click();
$("who").onchange = $("where").onchange = () => moveTo({ who: $("who").value, where: $("where").value });
$("language").onchange = () => ((saved.language = $("language").value), keep());
$("earlier").onclick = () => post("/day", { days: -1 }).catch(report);
$("later").onclick = () => post("/day", { days: 1 }).catch(report);
$("messages").addEventListener("load", follow, true); // a picture that loads late makes the list longer
let scrolledTo = 0;
$("messages").onscroll = ({ target: { scrollHeight, scrollTop, clientHeight } }) => {
  isFollowing = scrollHeight - scrollTop - clientHeight < 40 || (isFollowing && scrollTop >= scrolledTo);
  scrolledTo = scrollTop;
};
// A command in a text is sent, and a link to one of the bot's invoices is paid.
$("messages").onclick = (event) => {
  const { command } = event.target.closest("[data-command]")?.dataset ?? {};
  const invoice = event.target.closest('a[href^="https://t.me/$invoice"]')?.href;
  if (invoice) event.preventDefault();
  if (command || invoice) once(() => (command ? act("text", command) : act("pay_link", invoice)))(event);
};
moveTo({});
