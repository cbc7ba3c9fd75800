// Draws one message. Its nodes are built from Telegram's entities, and never from HTML.
import { button, element } from "./dom.js";

const TAGS = {
  bold: "b", italic: "i", underline: "u", strikethrough: "s", code: "code", pre: "pre",
  blockquote: "blockquote", expandable_blockquote: "blockquote",
};
const DECIMALS = { CLP: 0, ISK: 0, JPY: 0, KRW: 0, PYG: 0, UGX: 0, VND: 0, BHD: 3, IQD: 3, JOD: 3 };
const SCHEMES = ["http:", "https:", "tg:", "mailto:"];

function link(address, className = "") {
  const url = URL.canParse(address) && new URL(address);
  if (!url || !SCHEMES.includes(url.protocol)) return element("span", className);
  return Object.assign(element("a", className), { href: url.href, target: "_blank", rel: "noreferrer" });
}

function entityNode(entity, covered) {
  switch (entity.type) {
    case "text_link": return link(entity.url);
    case "url": return link(covered.includes("://") ? covered : `http://${covered}`);
    case "email": return link(`mailto:${covered}`);
    case "bot_command": {
      const command = button("plain marked");
      command.dataset.command = covered;
      return command;
    }
    case "spoiler": return Object.assign(element("span", "spoiler"), { tabIndex: 0 });
    default: return element(TAGS[entity.type] ?? "span", TAGS[entity.type] ? "" : "marked");
  }
}

// Offsets count UTF-16 units, as JavaScript does. Entities come outermost first.
function formatted(text, entities) {
  const root = element("div", "text");
  root.dir = "auto";
  const cuts = [...new Set([0, text.length, ...entities.flatMap((e) => [e.offset, e.offset + e.length])])];
  let open = [];
  cuts.sort((a, b) => a - b).slice(1).forEach((end, place) => {
    const start = cuts[place];
    const active = entities.filter((e) => e.offset <= start && end <= e.offset + e.length);
    const differs = open.findIndex(({ entity }, depth) => entity !== active[depth]);
    if (differs >= 0) open = open.slice(0, differs);
    for (const entity of active.slice(open.length)) {
      const node = entityNode(entity, text.substr(entity.offset, entity.length));
      (open.at(-1)?.node ?? root).append(node);
      open.push({ entity, node });
    }
    (open.at(-1)?.node ?? root).append(text.slice(start, end));
  });
  return root;
}

function fileNode({ file, kind }) {
  const address = `/file/${encodeURIComponent(file.id)}`;
  if (file.isPicture && kind !== "document") {
    return Object.assign(element("img", "picture"), { src: address, alt: kind });
  }
  if (kind === "voice") {
    const length = `${Math.floor(file.duration / 60)}:${String(file.duration % 60).padStart(2, "0")}`;
    return Object.assign(element("a", "file", `🎤 Voice message, ${length}`), { href: address, download: file.name });
  }
  if (kind === "photo") return element("span", "photo", file.name);
  return Object.assign(element("a", "file", `📄 ${file.name}`), { href: address, download: file.name });
}

function content(message) {
  const { dice, invoice, location, contact } = message;
  if (message.notModelled) return element("i", "gap", `${message.notModelled} is not modelled`);
  if (message.file) return fileNode(message);
  if (dice) return element("span", "", element("span", "dice", dice.emoji), element("b", "value", `${dice.value}`));
  if (location) return `📍 ${location.latitude}, ${location.longitude}`;
  if (contact) return `👤 ${contact.first_name}, ${contact.phone_number}`;
  if (!invoice) return null;
  const { currency, total_amount: amount } = invoice;
  const digits = DECIMALS[currency] ?? 2;
  const price = currency === "XTR" ? `⭐ ${amount}` : `${(amount / 10 ** digits).toFixed(digits)} ${currency}`;
  return element("div", "invoice", element("b", "", invoice.title), element("span", "", invoice.description), element("b", "", price));
}

export function keyRows(rows, press) {
  const key = (each) => {
    const label = each.text ?? each;
    if (!each.url) return button("", () => press(each), label);
    const node = link(each.url, "key");
    node.append(`${label} ↗`);
    return node;
  };
  return rows.map((row) => element("div", "keys", ...row.map(key)));
}

export const draftNode = ({ text, entities, can_stop }, stop) => element(
  "div", "row draft",
  element("div", "bubble", text ? formatted(text, entities ?? []) : "Thinking…"),
  can_stop && button("", stop, "Stop"),
);

// `parts` is one message, or the items of an album.
export function messageNode(parts, { mine, inGroup, press, reply, react, edit, explain }) {
  const [first] = parts;
  if (first.service) return element("p", "event", button("plain", explain, first.service));
  const worded = parts.find((part) => part.text) ?? first;
  const reactions = first.reactions.map(({ emoji, count, isOwn }) => element("span", isOwn ? "chosen" : "", `${emoji} ${count}`));
  const marks = [first.pinned && "📌 ", worded.edited && "edited", ...reactions].filter(Boolean);
  const bubble = element(
    "div", `bubble ${first.fromBot ? "bot" : mine ? "own" : "other"}`,
    inGroup && !mine && element("b", "author", first.author),
    first.viaBot && element("small", "", "via the bot"),
    first.forwardedFrom && element("small", "", `Forwarded from ${first.forwardedFrom}`),
    first.replyTo && element("small", "quote", element("b", "", first.replyTo.author), first.replyTo.text),
    parts.length > 1 ? element("div", "album", ...parts.map(content)) : content(first),
    worded.text && formatted(worded.text, worded.entities),
    marks.length > 0 && element("small", "marks", ...marks),
    ...keyRows(first.buttons ?? [], press),
  );
  const tools = element(
    "div", "tools",
    explain && button("plain", explain, "Trace"),
    button("plain", reply, "Reply"),
    button("plain", react, "👍"),
    worded.canEdit && button("plain", () => edit(worded), "Edit"),
  );
  if (explain) bubble.onclick = (event) => event.target.closest("button, a") || explain();
  const node = element("div", `row ${mine ? "right" : ""}`, bubble, tools);
  node.dataset.id = first.id;
  return node;
}
