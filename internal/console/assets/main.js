// Starts the console, and refreshes it for as long as it is in sight.

import * as api from "./api.js";
import { byId, setText } from "./dom.js";
import { keepDrawn } from "./drawing.js";
import * as format from "./format.js";
import { showGraph } from "./graph.js";
import "./keys.js";
import { showList } from "./list.js";
import { showPanel } from "./panel.js";
import { place, showPane } from "./place.js";
import { Series } from "./series.js";
import { askForToken, showUser } from "./signin.js";
import "./theme.js";

const retryMilliseconds = 2000;

let engineId, totals, queues, shown;
let timer;
let running = false;
let again = false;

function showLiveness(state, trouble = "") {
  setText(byId("liveness"), state);
  byId("liveness").dataset.state = state;
  setText(byId("offline"), trouble);
  byId("offline").hidden = !trouble;
}

function show(view) {
  if (view.engine_id !== engineId) [engineId, totals, queues] = [view.engine_id, new Series(), new Series()];
  shown = view;
  totals.record(view.time, [["", view.totals]]);
  queues.record(view.time, view.queues.map((q) => [q.name, { waiting: q.waiting, outstanding: q.outstanding, arrived: q.arrived, paid: q.paid }]));

  byId("main").hidden = false;
  document.title = view.selected ? `${view.selected.name} · qengine` : "qengine";
  setText(byId("total-in"), format.rate(totals.rate("", "accepted")));
  setText(byId("total-out"), format.rate(totals.rate("", "processed")));
  setText(byId("total-held"), format.short(view.totals.held));
  setText(byId("total-discarded"), format.short(view.totals.discarded));
  showUser(view.user);
  showList(view);
  showGraph(view, queues);
  showPanel(view, queues);
}

// Returns the milliseconds until the next refresh, or undefined for none.
async function load() {
  const { queue, focus } = place();
  let view;
  try {
    view = await api.get(["console"], { queue, focus, search: byId("search").value.trim() });
  } catch (error) {
    if (error.status === 401) {
      showLiveness("Signed out");
      return askForToken();
    }
    showLiveness("Offline", `${error.message} What you see is out of date. Trying again…`);
    return retryMilliseconds;
  }
  await keepDrawn(view, focus);
  showLiveness("Live");
  show(view);
  return view.refresh_ms;
}

// One request at a time, however often it is asked for.
async function refresh() {
  clearTimeout(timer);
  again = running;
  if (running || (document.hidden && shown)) return;
  running = true;
  let delay = retryMilliseconds;
  try {
    delay = await load();
  } finally {
    running = false;
    if (again || delay) timer = setTimeout(refresh, again ? 0 : delay);
  }
}

for (const button of byId("panes").children) button.addEventListener("click", () => showPane(button.dataset.pane));
showPane(place().queue ? "panel" : "graph");
addEventListener("hashchange", refresh);
addEventListener("enginechange", refresh);
addEventListener("latedrawing", () => showGraph(shown, queues));
document.addEventListener("visibilitychange", refresh);
refresh();
