// The chat: who you are, what you send, and what the simulator's chats show.
import { showApp } from "./app.js";
import { $, button, element, failureNode, sync } from "./dom.js";
import { draftNode, keyRows, messageNode } from "./message.js";
import { showTrace } from "./trace.js";

const ACTIONS = { typing: "typing…", upload_document: "sending a file…" };
const CHATS = { alisa: "Alisa", bob: "Bob", stranger: "Stranger", admin: "Admin", group: "Team", forum: "Forum", channel: "News" };
const MAX_UPLOAD = 5e6;
const STOPPED = "The playground has stopped: run make dev again.";

// A refresh keeps who and where you are, and which news you have seen.
const saved = { who: "alisa", where: "private", topic: "", language: "en", read: {}, ...JSON.parse(sessionStorage.place ?? "{}") };
let view, watching, intent, chosen, repeatedAt = 0;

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

async function takeTurn(path, body, accepted = () => {}) {
  try {
    const response = await post(path, body);
    accepted();
    chosen = undefined;
    $("results").replaceChildren();
    $("text").focus({ preventScroll: true });
    const turn = JSON.parse((await response.text()).trim().split("\n").at(-1));
    $("results").replaceChildren(...turn.results.map(({ title, description }) =>
      button("", () => act("choose", title), element("b", "", title), description && element("small", "", description))));
    if (turn.alert) {
      $("alert-text").textContent = turn.alert;
      $("alert").showModal();
    }
  } catch (error) {
    report(error);
  }
}

function actionOf(kind, text, more) {
  const { who, where, language, topic } = saved;
  return { who, where, language, topic, kind, text, ...more };
}

const act = (kind, text = "", more = {}, accepted) => takeTurn("/act", actionOf(kind, text, more), accepted);

async function openApp(label, id) {
  const { address } = await (await post("/app", actionOf("app", label, { message_id: id }))).json();
  showApp(address, (data) => act("app_data", data, { label }));
}

function setIntent(next) {
  intent = next;
  const cancel = button("plain", () => setIntent(), "Cancel");
  $("intent").replaceChildren(...(next ? [element("span", "", next.label), cancel] : []));
  $("text").focus({ preventScroll: true });
}

function write(text) {
  $("text").value = text;
  fitInput();
  $("text").focus({ preventScroll: true });
}

const fitInput = () => ($("text").rows = Math.min($("text").value.split("\n").length, 6));

function press(key, id) {
  if (key.web_app) return openApp(key.text, id).catch(report);
  if (key.vote) return act("vote", key.vote);
  const query = key.switch_inline_query_current_chat ?? key.switch_inline_query;
  if (query === undefined) return act("press", key.text ?? key, { message_id: id });
  return act("inline", query);
}

// Messages, and between them what is not a message: presses, alerts, silence and new days.
function timeline() {
  const items = [];
  for (const message of view.messages) {
    const last = items.at(-1)?.parts;
    const turn = view.turns.findLast((t) => t.place < message.id && message.id < (t.end ?? Infinity));
    if (message.album && last?.[0].album === message.album) last.push(message);
    else items.push({ place: message.id, day: message.day, parts: [message], turn: !message.fromBot && turn?.place });
  }
  for (const turn of view.turns) {
    const name = CHATS[turn.who];
    const done = {
      press: `pressed “${turn.text}”`, button: `pressed “${turn.text}”`, inline: `asked inline: “${turn.text}”`,
      react: "reacted to a message", edit: "edited a message", block: "blocked the bot", unblock: "unblocked the bot",
    }[turn.kind];
    const own = view.messages.some((m) => !m.fromBot && turn.place < m.id && m.id < (turn.end ?? Infinity));
    const gone = turn.end && !own && !["topic", "join", "leave"].includes(turn.kind) && "sent a message that was deleted";
    if (!own && (done || gone)) {
      items.push({ place: turn.place, day: turn.day, turn: turn.place, note: `${name} ${done ?? gone}` });
    }
    const answer = (turn.alert && `Alert: ${turn.alert}`) || (turn.notice && `Notice: ${turn.notice}`);
    const note = turn.failed || turn.silent ? turn.verdict : answer;
    if (note) items.push({ place: turn.end, day: turn.day, turn: turn.place, note, failed: turn.failed });
  }
  items.sort((a, b) => a.place - b.place);
  return items.flatMap((item, index) => {
    const own = { ...item, you: view.you.id };
    return item.day === items[index - 1]?.day ? [own] : [{ date: item.day, place: item.place }, own];
  });
}

function itemNode({ date, note, failed, parts, turn, draft }) {
  if (draft) return draftNode(draft);
  const explain = turn && (() => choose(turn));
  if (date) return element("p", "event date", date);
  if (note) return element("p", `event ${failed ? "failed" : ""}`, button("plain", explain, note));
  const [{ id, authorId }] = parts;
  return messageNode(parts, {
    mine: authorId === view.you.id,
    inGroup: saved.where !== "private",
    explain,
    press: (key) => press(key, id),
    reply: () => setIntent({ kind: "reply", id, label: `Reply to: ${parts[0].text ?? parts[0].kind}` }),
    react: () => act("react", "👍", { message_id: id }),
    edit: (part) => {
      setIntent({ kind: "edit", id: part.id, label: "Edit the message" });
      write(part.text);
    },
  });
}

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

function showBot({ state, reloads, failure }) {
  const again = () => takeTurn("/again", {}, () => ((repeatedAt = reloads), showBot(view.bot)));
  const offer = view.canRepeat && repeatedAt !== reloads && button("", again, "Send the last update again");
  const gaps = view.notModelled.join(", ");
  sync($("bot"), [
    state === "failed" && { failure },
    state === "reloading" && { text: "Reloading…" },
    state === "running" && reloads > 0 && { text: `Reloaded (${reloads}).`, offer: Boolean(offer) },
    gaps && { text: `Not modelled by the simulator, so the result was made up: ${gaps}` },
  ].filter(Boolean), (item) => (item.failure ? failureNode(failure) : element("p", "", item.text, item.offer && offer)));
}

// The forum's topics, the latest jobs and requests, and the menu button.
function showTabs() {
  const topics = saved.where === "forum" ? ["", ...view.topics].map((name) => ({ name, on: name === saved.topic })) : [];
  sync($("topics"), topics.length ? [...topics, { add: true }] : [], ({ name, on, add }) => {
    if (add) return button("", () => setIntent({ kind: "topic", label: "Name the new topic" }), "New topic");
    const tab = button("", () => moveTo({ where: "forum", topic: name }), `# ${name || "General"}`);
    tab.setAttribute("aria-pressed", on);
    return tab;
  });
  sync($("background"), view.background.toReversed(), ({ id, name }) => button("", () => choose(id), name));
  Object.assign($("menu-button"), { hidden: !view.menuButton, textContent: view.menuButton ?? "" });
}

function show() {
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
  $("title").textContent = titles[saved.where] ?? `${CHATS[saved.who]} and the bot`;
  const action = view.action ? (ACTIONS[view.action] ?? `${view.action}…`) : "";
  if ($("action").textContent !== action) $("action").textContent = action;
  $("day").textContent = view.day.weekend ? `${view.day.label}, weekend` : view.day.label;
  $("day").classList.toggle("weekend", view.day.weekend);
  sync($("language"), view.languages, (code) => new Option(code, code, false, code === saved.language));
  sync($("suggestions"), suggestions(), ([label, kind, text]) =>
    button(kind === "text" ? "" : "act", () => (kind === "inline" ? write(inline()) : act(kind, text)), label));
  sync($("keyboard"), view.keyboard ?? [], (row) => keyRows([row], press)[0]);
  showBot(view.bot);
  const list = $("messages");
  const [last, atEnd] = [list.lastChild, list.scrollHeight - list.scrollTop - list.clientHeight < 40];
  sync(list, [...timeline(), ...(view.draft ? [{ draft: view.draft }] : [])], itemNode);
  if (atEnd || list.lastChild !== last) list.scrollTop = list.scrollHeight;
  choose(chosen);
}

// Each request is answered when something has changed.
async function watch() {
  watching?.abort();
  const { signal } = (watching = new AbortController());
  for (let seen = ""; !signal.aborted; ) {
    try {
      const query = new URLSearchParams({ who: saved.who, where: saved.where, topic: saved.topic, seen });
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
  Object.assign(saved, place.where && { topic: "" }, place);
  keep();
  [$("who").value, $("where").value, chosen] = [saved.who, saved.where, undefined];
  $("results").replaceChildren();
  setIntent();
  watch();
}

const asBase64 = (file) => new Promise((resolve, reject) => {
  const reader = Object.assign(new FileReader(), { onerror: reject });
  reader.onload = () => resolve({ name: file.name, content: reader.result.split("base64,")[1] ?? "" });
  reader.readAsDataURL(file);
});

$("files").onchange = async () => {
  const files = [...$("files").files];
  $("files").value = "";
  if (files.reduce((sum, file) => sum + file.size, 0) > MAX_UPLOAD) {
    return report(new Error("The files of one message can be 5 MB at most."));
  }
  const label = `Attached: ${files.map((file) => file.name).join(", ")}. Add a caption, or just send.`;
  setIntent({ kind: "files", files: await Promise.all(files.map(asBase64)), label });
};
$("composer").onsubmit = (event) => {
  event.preventDefault();
  const text = $("text").value;
  const clear = () => (write(""), setIntent());
  if (intent) act(intent.kind, text, { message_id: intent.id, files: intent.files }, clear);
  else if (text.startsWith(inline())) act("inline", text.slice(inline().length), {}, clear);
  else act("text", text, {}, clear);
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
    const { code } = await (await post("/test")).json();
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
$("menu-button").onclick = () => openApp("").catch(report);
$("text").oninput = fitInput;
$("attach").onclick = () => $("files").click();
$("who").onchange = $("where").onchange = () => moveTo({ who: $("who").value, where: $("where").value });
$("language").onchange = () => ((saved.language = $("language").value), keep());
$("earlier").onclick = () => post("/day", { days: -1 }).catch(report);
$("later").onclick = () => post("/day", { days: 1 }).catch(report);
// A picture that loads late makes the list longer.
$("messages").addEventListener("load", () => ($("messages").scrollTop = $("messages").scrollHeight), true);
moveTo({});
