// The chat: who you are, what you send, and what the bot answers.
import { $, button, element } from "./dom.js";
import { showTrace } from "./trace.js";

const ACTIONS = { typing: "typing…", upload_document: "sending a file…" };
const state = await (await fetch("/state")).json();
let chosen = state.history.at(-1)?.id;

const nameOf = (who) => $("who").querySelector(`[value=${who}]`).textContent;
const isHere = (turn) =>
  turn.where === $("where").value && (turn.where === "group" || turn.who === $("who").value);

async function post(path, body) {
  const headers = { "Content-Type": "application/json" };
  const response = await fetch(path, { method: "POST", headers, body: JSON.stringify(body) });
  if (!response.ok) throw new Error(await response.text());
  $("problem").textContent = "";
  return response;
}

function report(error) {
  const away = error instanceof TypeError;
  $("problem").textContent = away ? "The playground has stopped: run make demo again." : error.message;
}

async function* lines(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const parts = (rest + chunk.value).split("\n");
    rest = parts.pop();
    yield* parts;
  }
}

async function act(kind, text, accepted = () => {}) {
  const context = { who: $("who").value, where: $("where").value, language: $("language").value };
  try {
    const response = await post("/act", { ...context, kind, text });
    accepted();
    let turn;
    for await (const line of lines(response)) {
      turn = JSON.parse(line);
      state.history = [...state.history.filter(({ id }) => id !== turn.id), turn].slice(-state.limit);
      const action = !turn.verdict && turn.replies.at(-1)?.action;
      $("action").textContent = action ? (ACTIONS[action] ?? `${action}…`) : "";
      showTurn(turn);
    }
    const alert = turn.replies.find((reply) => reply.show_alert);
    if (alert) {
      $("alert-text").textContent = alert.text;
      $("alert").showModal();
    }
  } catch (error) {
    report(error);
  }
}

function replyNode(reply) {
  if (reply.method === "sendChatAction") return null;
  if (reply.method === "answerCallbackQuery") {
    const kind = reply.show_alert ? "Alert" : "Notice";
    return element("p", "event", reply.text ? `${kind}: ${reply.text}` : "The spinner stops");
  }
  const bubble = element("div", "bubble bot");
  if (reply.dice) {
    bubble.append(element("span", "dice", reply.dice.emoji), element("b", "value", `${reply.dice.value}`));
  } else if (reply.file) {
    const link = element("a", "", `📄 ${reply.file.name}`);
    link.href = `data:application/octet-stream;base64,${reply.file.base64}`;
    link.download = reply.file.name;
    bubble.append(link);
  } else {
    bubble.append(reply.text ?? `(${reply.method})`);
  }
  for (const keys of reply.reply_markup?.inline_keyboard ?? []) {
    const press = (key) => () => key.callback_data && act("button", key.callback_data);
    bubble.append(element("div", "keys", ...keys.map((key) => button("", press(key), key.text))));
  }
  return bubble;
}

function turnNode(turn, previous) {
  const labels = { forward: "Forwarded from News", button: "Pressed a button" };
  const own = button(
    "bubble own", () => choose(turn.id),
    turn.where === "group" && element("b", "", nameOf(turn.who)),
    labels[turn.kind] && element("small", "", labels[turn.kind]),
    turn.kind === "photo" && element("span", "photo", "Photo, 1280 × 960"),
    turn.text,
  );
  own.title = "Show this update's trace";
  const silent = turn.verdict && turn.replies.length === 0;
  const node = element(
    "div", "turn",
    previous?.day !== turn.day && element("p", "event date", turn.day),
    own, ...turn.replies.map(replyNode),
    silent && element("p", "event", turn.verdict),
  );
  node.id = `turn-${turn.id}`;
  return node;
}

function choose(id) {
  chosen = id;
  for (const node of $("messages").querySelectorAll(".turn")) {
    node.querySelector(".own").setAttribute("aria-pressed", node.id === `turn-${id}`);
  }
  showTrace(state.history.find((turn) => turn.id === id));
}

// Only this turn is redrawn, so the keyboard's focus stays where it was.
function showTurn(turn) {
  if (!isHere(turn)) return;
  $(`turn-${turn.id}`)?.remove();
  $("messages").append(turnNode(turn, state.history.filter(isHere).at(-2)));
  while ($("messages").children.length > state.limit) $("messages").firstChild.remove();
  $("messages").scrollTop = $("messages").scrollHeight;
  choose(turn.id);
}

function showChat() {
  const group = $("where").value === "group";
  const audience = group ? "group" : $("who").value === "admin" ? "admin" : "private";
  const texts = state.menus[audience]
    .filter((name) => name !== "start")
    .map((name) => (name.endsWith("ban") ? `/${name} ${state.stranger}` : `/${name}`));
  $("suggestions").replaceChildren(
    ...[...texts, "Hello!", "Ask @carol"].map((text) => button("", () => act("text", text), text)),
    button("", () => act("photo", ""), "Send a photo"),
    button("", () => act("forward", "Big news!"), "Forward a post"),
  );
  $("title").textContent = group ? "Team, a group with the bot" : `${nameOf($("who").value)} and the bot`;
  const turns = state.history.filter(isHere);
  $("messages").replaceChildren(...turns.map((turn, index) => turnNode(turn, turns[index - 1])));
  $("messages").scrollTop = $("messages").scrollHeight;
  choose(turns.some(({ id }) => id === chosen) ? chosen : turns.at(-1)?.id);
}

function showDay(day) {
  $("day").textContent = day.weekend ? `${day.label}, weekend` : day.label;
  $("day").classList.toggle("weekend", day.weekend);
}

const moveDay = (days) => () => post("/day", { days }).then((r) => r.json()).then(showDay, report);

$("language").append(...state.languages.map((code) => new Option(code, code, false, code === "en")));
$("who").onchange = $("where").onchange = showChat;
$("earlier").onclick = moveDay(-1);
$("later").onclick = moveDay(1);
$("composer").onsubmit = (event) => {
  event.preventDefault();
  act("text", $("text").value, () => ($("text").value = ""));
};
showDay(state.day);
showChat();
