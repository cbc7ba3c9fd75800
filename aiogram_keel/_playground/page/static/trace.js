// Draws one update's recorded steps: the few that mattered, or all in the order that they happened.
import { $, button, element, failureNode } from "./dom.js";

const NOTES = { ok: "", no: "no match", stopped: "stopped it here", skipped: "skipped" };
const note = (step) => NOTES[step.outcome] ?? `raised ${step.outcome}`;
const failedHere = (step) => !(step.outcome in NOTES) && walk(step).slice(1).every((child) => child.outcome !== step.outcome);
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

function details(parts) {
  return Object.entries(parts).map(([name, value]) =>
    element("details", "", element("summary", "", name), element("pre", "", JSON.stringify(value, null, 2))));
}

function filter(step) {
  const mark = step.outcome === "ok" ? "✓" : "✗";
  return element("span", `filter ${step.outcome}`, `${mark} ${step.name}`, passed(step));
}

function middleware(step) {
  const stopped = step.outcome === "stopped";
  const entering = row(
    step, "in", `${step.kind} ↓`, element("b", "", step.name), passed(step),
    (stopped || failedHere(step)) && element("span", "note", note(step)),
    stopped && element("span", "about", step.about),
  );
  entering.title = step.about;
  entering.lastChild.remove(); // its time is known on the way out
  return [entering, ...inside(step), row(step, "out", `${step.kind} ↑`, step.name)];
}

// Filters stand on the row of the router or handler that they belong to.
function inside(step) {
  return step.steps.filter((child) => child.kind !== "filter").flatMap((child) => rows(child));
}

function rows(step, alone = false) {
  if (step.kind === "outer" || step.kind === "inner") return middleware(step);
  const filters = step.steps.filter((child) => child.kind === "filter").map(filter);
  const label = { match: "try", call: "API call" }[step.kind] ?? step.kind;
  const chooses = step.kind === "router" || step.kind === "match";
  const own = row(
    step, step.kind, label, element("b", "", step.name), ...filters, passed(step),
    step.about && step.kind !== "match" && element("code", "", step.about),
    !chooses && note(step) && element("span", "note", note(step)),
    ...details(step.detail),
  );
  // A router's filters can come after its own outer middlewares, inside their steps.
  const deeper = step.kind === "router" ? lateFilters(step) : [];
  own.querySelector(".what").append(...deeper.map(filter));
  return [own, ...(alone ? [] : inside(step))];
}

function lateFilters(step) {
  return step.steps
    .filter((child) => child.kind === "outer")
    .flatMap((child) => [...child.steps.filter((s) => s.kind === "filter"), ...lateFilters(child)]);
}

const walk = (step) => [step, ...step.steps.flatMap(walk)];
const took = (step) => walk(step).some((each) => each.kind === "match" && each.outcome === "ok");

// What chose the handler, stopped the update, failed, or reached Telegram. If no handler wanted
// it, the filters that said no.
function mattered(trace) {
  const unwanted = !took(trace) && !walk(trace).some((step) => step.outcome === "stopped");
  return walk(trace).slice(1).flatMap((step) => {
    const filters = [...step.steps.filter((child) => child.kind === "filter"), ...lateFilters(step)];
    const refused = unwanted && filters.some((each) => each.outcome !== "ok");
    switch (step.kind) {
      case "outer": case "inner":
        return step.outcome === "stopped" || failedHere(step) ? middleware(step).slice(0, 1) : [];
      case "router":
        return refused || (filters.length > 0 && took(step)) ? rows(step, true) : [];
      case "match":
        return refused || (step.outcome !== "no" && filters.length > 0) ? rows(step, true) : [];
      case "filter":
        return [];
      default:
        return rows(step, true);
    }
  });
}

let showing, drawn, report;

function draw() {
  const trace = report?.trace;
  $("failure").replaceChildren(...(trace?.failure ? [failureNode(trace.failure)] : []));
  $("steps").replaceChildren(...(!trace ? [] : $("unfold").checked ? inside(trace) : mattered(trace)));
  const parts = { ...(report?.update && { "The update’s JSON": report.update }), ...trace?.detail };
  $("details").replaceChildren(...details(parts));
}

export async function showTrace(turn, id = turn?.shown ?? turn?.id) {
  const key = `${turn?.place} ${turn?.id} ${turn?.verdict}`;
  if (key === showing && arguments.length === 1) return;
  [showing, drawn] = [key, id];
  const found = turn && turn.updates?.length !== 0 ? await (await fetch(`/trace/${id}`)).json() : undefined;
  if (showing !== key || drawn !== id) return;
  report = found;
  const invitation = "Send something, and the middlewares, filters and handler that it meets will show here.";
  const atFirst = document.body.matches(".outside") ? "Send something, and the update that your bot gets will show here." : invitation;
  $("verdict").textContent = report?.verdict ?? turn?.verdict ?? (turn ? "Running…" : atFirst);
  $("updates").replaceChildren(...(turn?.updates?.length > 1 ? turn.updates : []).map((each, place) => {
    const tab = button("", () => showTrace(turn, each), `Update ${place + 1}`);
    tab.setAttribute("aria-pressed", each === id);
    return tab;
  }));
  draw();
  $("trace-title").textContent = report?.trace ? `${report.trace.name} ${id > 0 ? id : ""}` : "";
}

$("unfold").onchange = draw;
