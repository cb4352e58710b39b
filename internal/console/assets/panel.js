// The panel: the engine's bottlenecks, or the tabs of the selected queue.

import { byId, setAttributes, setText } from "./dom.js";
import { showFindings } from "./findings.js";
import * as format from "./format.js";
import { forgetMessages, showMessages } from "./messages.js";
import { go, place } from "./place.js";
import { openPublish } from "./publish.js";
import { showSelectors } from "./selectors.js";
import { showStatus } from "./status.js";

const tabs = [...byId("tabs").children];

function showOverview({ bottlenecks, bottleneck_count: count, queues }) {
  const summary = count > bottlenecks.length ? `The worst ${bottlenecks.length} of ${format.number(count)}.` : "Worst first. Select a queue for more.";
  setText(byId("overview-summary"), count ? summary : "Nothing is held up. Select a queue for more.");
  showFindings(byId("bottlenecks"), bottlenecks);
  byId("first-steps").hidden = queues.length !== 1 || queues[0].name !== "dead-letter";
}

export function showPanel(view, series) {
  const detail = view.selected;
  setText(byId("unknown"), format.plain(view.unknown));
  byId("overview").hidden = Boolean(detail);
  byId("detail").hidden = !detail;
  if (!detail) {
    forgetMessages();
    return showOverview(view);
  }
  setText(byId("detail-name"), detail.name);
  byId("publish-open").hidden = !detail.can_publish;

  const current = tabs.find((tab) => tab.dataset.tab === place().tab) ?? tabs[0];
  for (const tab of tabs) setAttributes(tab, { "aria-selected": tab === current, tabindex: tab === current ? 0 : -1 });
  const pane = current.getAttribute("aria-controls");
  for (const id of ["status", "selectors", "messages"]) byId(id).hidden = id !== pane;
  setAttributes(byId(pane), { "aria-labelledby": current.id });
  if (pane === "messages") return showMessages(detail, current.dataset.tab);
  forgetMessages();
  return pane === "status" ? showStatus(detail, view.time, series) : showSelectors(detail);
}

tabs.forEach((tab, i) => {
  tab.addEventListener("click", () => go({ tab: tab.dataset.tab }));
  tab.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    const next = tabs.at((i + step) % tabs.length);
    next.focus();
    next.click();
  });
});
byId("publish-open").addEventListener("click", () => openPublish(byId("detail-name").textContent));
