// The list of queues, and its search.

import { byId, html, meter, setAttributes, setText, syncRows } from "./dom.js";
import { changed } from "./feedback.js";
import * as format from "./format.js";
import { queueHref, select, selectsQueue } from "./place.js";

const [search, list] = [byId("search"), byId("queue-list")];
let latest;

function queueRow({ name }) {
  const [depth, fill] = [html("span", { class: "depth" }), meter()];
  const element = html("a", { href: queueHref(name), title: name }, html("span", { class: "name" }, name), depth, fill.element);
  selectsQueue(element, () => name);
  return {
    element,
    update(q) {
      setText(depth, format.short(q.waiting + q.outstanding));
      fill.set(q.fill);
      setAttributes(element, { "data-trouble": q.trouble, "aria-current": name === latest.selected?.name, tabindex: -1 });
    },
  };
}

export function showList(view) {
  const selectionMoved = view.selected?.name !== latest?.selected?.name;
  latest = view;
  const wanted = search.value.trim().toLowerCase();
  const shown = view.queues.filter((q) => q.name.toLowerCase().includes(wanted));
  syncRows(list, shown, (q) => q.name, queueRow);
  const all = format.count(view.queue_count, "queue");
  setText(byId("queue-count"), shown.length === view.queue_count ? all : `${format.number(shown.length)} of ${all}`);

  const current = list.querySelector('[aria-current="true"]');
  (current ?? list.firstChild)?.setAttribute("tabindex", 0); // the list is one stop for the Tab key
  if (selectionMoved) current?.scrollIntoView({ block: "nearest" });
}

search.addEventListener("input", () => {
  showList(latest);
  if (latest.queues.length < latest.queue_count) changed();
});

search.addEventListener("keydown", (event) => {
  const wanted = search.value.trim();
  if (event.key === "ArrowDown") list.firstChild?.focus();
  else if (event.key === "Escape") search.blur();
  else if (event.key === "Enter" && wanted) {
    // With no match, the engine suggests the nearest names.
    const rows = [...list.children];
    select((rows.find((row) => row.title === wanted) ?? rows[0])?.title ?? wanted);
    search.blur();
  } else return;
  event.preventDefault();
});

list.addEventListener("keydown", (event) => {
  const row = event.target;
  const next = { ArrowDown: row.nextSibling ?? row, ArrowUp: row.previousSibling ?? search, Home: list.firstChild, End: list.lastChild }[event.key];
  if (!next) return;
  event.preventDefault();
  next.focus();
});
