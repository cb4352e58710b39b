// Builds and updates elements. Strings only ever become text nodes or attribute values.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  setAttributes(element, attributes);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function button(label, onClick, attributes = {}) {
  const element = html("button", { type: "button", ...attributes }, label);
  element.addEventListener("click", onClick);
  return element;
}

// The setters leave what is unchanged alone, which spares a repaint and keeps a selection.

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// An undefined value removes its attribute.
export function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined) element.removeAttribute(name);
    else if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
}

const rowsOf = new WeakMap();

// Keeps one child for each item, so that focus and typing outlive a refresh.
// create(item) returns { element, update(item) }.
export function syncRows(parent, items, keyOf, create) {
  const before = rowsOf.get(parent) ?? new Map();
  const rows = new Map();
  items.forEach((item, i) => {
    const key = keyOf(item, i);
    const row = before.get(key) ?? create(item);
    row.update(item);
    rows.set(key, row);
  });
  for (const [key, row] of before) if (!rows.has(key)) row.element.remove();
  let next = parent.firstChild;
  for (const { element } of rows.values()) {
    if (element === next) next = next.nextSibling;
    else parent.insertBefore(element, next);
  }
  rowsOf.set(parent, rows);
}

// Shows [name, value] pairs in a <dl>, apart from those without a value.
export function syncFacts(list, pairs) {
  syncRows(list, pairs.filter(([, value]) => value), (_, i) => i, () => {
    const [term, value] = [html("dt"), html("dd")];
    return { element: html("div", {}, term, value), update: (pair) => (setText(term, pair[0]), setText(value, String(pair[1]))) };
  });
  return list;
}

// The share of a bar to fill. Anything at all shows.
export const visibleShare = (share) => (share > 0 ? Math.min(1, Math.max(share, 0.02)) : 0);

export function meter() {
  const level = html("span");
  return {
    element: html("span", { class: "meter" }, level),
    set: (share) => (level.style.width = `${Math.round(100 * visibleShare(share))}%`),
  };
}
