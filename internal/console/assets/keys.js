// Shortcuts that work anywhere but in a field or a dialog.

import { byId } from "./dom.js";
import { go, showPane } from "./place.js";

const press = (id) => () => byId(id).click();

const shortcuts = new Map([
  ["/", () => (showPane("queues"), byId("search").select())],
  ["g", () => (showPane("graph"), document.querySelector('#canvas [tabindex="0"]')?.focus({ preventScroll: true }))],
  ["d", () => (showPane("panel"), document.querySelector('#tabs [tabindex="0"]')?.focus())],
  ["Escape", () => go({ queue: "" })],
  ["f", press("focus")],
  ["+", press("zoom-in")],
  ["=", press("zoom-in")],
  ["-", press("zoom-out")],
  ["0", press("zoom-fit")],
]);

addEventListener("keydown", (event) => {
  const busy = event.ctrlKey || event.metaKey || event.altKey || event.target.closest("input, textarea, dialog");
  if (busy || byId("main").hidden || !shortcuts.has(event.key)) return;
  event.preventDefault();
  shortcuts.get(event.key)();
});
