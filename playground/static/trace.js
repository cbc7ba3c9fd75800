// Draws one update's recorded steps, in the order that they happened.
import { $, element } from "./dom.js";

const NOTES = { ok: "", no: "no match", stopped: "stopped it here", skipped: "skipped" };
const note = (step) => NOTES[step.outcome] ?? `raised ${step.outcome}`;
const time = (step) => element("span", "ms", `${step.ms.toFixed(2)} ms`);

function passed(step) {
  const pairs = Object.entries(step.passed).map(([name, value]) => `${name} = ${value}`);
  return pairs.length > 0 && element("span", "passed", pairs.join(", "));
}

function row(step, classes, label, ...content) {
  const state = step.outcome in NOTES ? step.outcome : "failed";
  const badge = element("span", `badge ${step.kind}`, label);
  return element("li", `${classes} ${state}`, badge, element("span", "what", ...content), time(step));
}

function filter(step) {
  const mark = step.outcome === "ok" ? "✓" : "✗";
  return element("span", `filter ${step.outcome}`, `${mark} ${step.name}`, passed(step));
}

function middleware(step) {
  const stopped = step.outcome === "stopped";
  const entering = row(
    step, "in", `${step.kind} ↓`, element("b", "", step.name), passed(step),
    stopped && element("span", "note", note(step)),
    stopped && element("span", "about", step.about),
  );
  entering.title = step.about;
  entering.lastChild.remove(); // its time is known on the way out
  return [entering, ...inside(step), row(step, "out", `${step.kind} ↑`, step.name)];
}

// Filters stand on the row of the router or handler that they belong to.
function inside(step) {
  return step.steps.filter((child) => child.kind !== "filter").flatMap(rows);
}

function rows(step) {
  if (step.kind === "outer" || step.kind === "inner") return middleware(step);
  const filters = step.steps.filter((child) => child.kind === "filter").map(filter);
  const label = { match: "try", call: "API call" }[step.kind] ?? step.kind;
  const chooses = step.kind === "router" || step.kind === "match";
  const own = row(
    step, step.kind, label, element("b", "", step.name), ...filters, passed(step),
    step.about && element("code", "", step.about),
    !chooses && note(step) && element("span", "note", note(step)),
  );
  // A router's filters can come after its own outer middlewares, inside their steps.
  const deeper = step.kind === "router" ? lateFilters(step) : [];
  own.querySelector(".what").append(...deeper.map(filter));
  return [own, ...inside(step)];
}

function lateFilters(step) {
  return step.steps
    .filter((child) => child.kind === "outer")
    .flatMap((child) => [...child.steps.filter((s) => s.kind === "filter"), ...lateFilters(child)]);
}

export function showTrace(turn) {
  $("trace-title").textContent = turn?.trace ? `${turn.trace.name} ${turn.id}` : "";
  $("verdict").textContent = turn
    ? (turn.verdict ?? "Running…")
    : "Send something, and every middleware, filter and handler that it meets will show here.";
  $("steps").replaceChildren(...(turn?.trace ? inside(turn.trace) : []));
  const key = $("steps").querySelector("li.stopped, li.handler");
  if (key) $("steps").scrollTop = key.offsetTop - $("steps").clientHeight * 0.8;
}
