export const $ = (id) => document.getElementById(id);

// Strings become text nodes, so nothing that a user types is ever read as HTML.
export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

export function button(className, onclick, ...children) {
  return Object.assign(element("button", className, ...children), { type: "button", onclick });
}

// The second click of a double click does nothing.
export const once = (action) => (event) => event.detail > 1 || action();

// Redraws only the items that have changed, so that focus, scrolling and pictures stay.
export function sync(parent, items, draw) {
  const old = new Map([...parent.children].map((node) => [node.signature, node]));
  const nodes = items.map((item) => {
    const signature = JSON.stringify(item);
    const node = old.get(signature) ?? Object.assign(draw(item), { signature });
    old.delete(signature);
    return node;
  });
  for (const node of [...parent.children]) if (!nodes.includes(node)) node.remove();
  nodes.forEach((node, place) => {
    if (parent.children[place] !== node) parent.insertBefore(node, parent.children[place] ?? null);
  });
}

export function failureNode({ error, message, place, line }) {
  return element(
    "div", "failure",
    element("b", "", message ? `${error}: ${message}` : error),
    place && element("code", "", place),
    line && element("pre", "", line),
  );
}
