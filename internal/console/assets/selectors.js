// The Selectors tab: the ways out of a queue and into it, with pause and credit.

import * as api from "./api.js";
import { button, byId, html, meter, setText, syncFacts, syncRows } from "./dom.js";
import { attempt } from "./feedback.js";
import * as format from "./format.js";

function edgeFacts({ peer, trouble, details = {}, counts = {} } = {}) {
  return [["peer", peer], ["trouble", trouble], ...Object.entries(details), ...Object.entries(counts)]
    .map(([name, value]) => [format.plain(name), value && format.plain(String(value))]);
}

const books = (a) => `${format.number(a.lent)} lent, ${format.number(a.paid)} paid, ${format.number(a.returned)} returned`;
const debt = (a) => `${format.number(a.outstanding)} of ${format.number(a.window)} outstanding`;

function card(name) {
  const [tag, way, facts, lent] = [html("span", { class: "tag" }), html("p"), html("dl", { class: "facts" }), meter()];
  const element = html("article", { class: "card", "data-name": name },
    html("div", { class: "spread" }, html("strong", {}, name), tag), way, lent.element, facts);
  return { element, tag, way, facts, lent };
}

// The field follows the engine's window until the user types in it.
function controls(name) {
  let paused, edited;
  const pause = button("", () => attempt(async () => {
    const [verb, done] = paused ? ["resume", "resumed"] : ["pause", "paused"];
    await api.post(["selectors", name, verb]);
    return `${name} is ${done}.`;
  }), { name: "pause" });
  const credit = html("input", { type: "number", name: "credit", min: 0, max: 65536, required: "" });
  const setting = [html("label", {}, "Credit", credit), html("button", { name: "set" }, "Set")];
  const element = html("form", { class: "controls", "aria-label": `Change ${name}` }, pause, ...setting);
  credit.addEventListener("input", () => (edited = true));
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    const window = credit.valueAsNumber;
    attempt(async () => {
      await api.post(["selectors", name, "credit"], { credit: window });
      edited = false;
      return `${name} has a credit of ${format.number(window)}.`;
    });
  });
  return {
    element,
    update(s) {
      paused = s.paused;
      element.hidden = !s.can_change;
      setText(pause, paused ? "Resume" : "Pause");
      for (const part of setting) part.hidden = s.operation === "copy";
      if (!edited && credit.valueAsNumber !== s.window) credit.value = s.window;
    },
  };
}

function selectorCard({ name }) {
  const [{ element, tag, way, facts, lent }, changes] = [card(name), controls(name)];
  element.append(changes.element);
  return {
    element,
    update(s) {
      const copies = s.operation === "copy";
      setText(tag, [s.operation, s.when && `on ${s.when}`, s.paused && "· paused"].filter(Boolean).join(" "));
      setText(way, `${s.from} → ${s.target ?? (s.consumer.attached ? "a consumer" : "a consumer that is not attached")}`);
      element.dataset.trouble = "slow";
      element.toggleAttribute("data-trouble", s.paused);
      lent.element.hidden = copies;
      lent.set(s.outstanding / Math.max(s.window, 1));
      syncFacts(facts, [
        ["match", s.match],
        ["filter", format.plain(s.filter)],
        ["credit", !copies && debt(s)],
        ["books", copies ? `${format.number(s.copied)} copied, ${format.number(s.missed)} missed` : books(s)],
        ["paid", s.pay === "arrival" && "on arrival"],
        ["waits for room in", s.waits_for_room?.join(", ")],
        ["filter errors", s.filter_errors && `${format.number(s.filter_errors)}, latest: ${format.plain(s.filter_error)}`],
        ["owner", format.plain(s.consumer?.owner)],
        ...edgeFacts(s.consumer?.status),
      ]);
      changes.update(s);
    },
  };
}

function producerCard({ name }) {
  const { element, tag, way, facts, lent } = card(name);
  setText(tag, "producer");
  return {
    element,
    update(p) {
      setText(way, `${p.attached ? "a producer" : "a producer that is not attached"} → ${p.queue}`);
      lent.set(p.outstanding / Math.max(p.window, 1));
      syncFacts(facts, [["credit", debt(p)], ["books", books(p)], ...edgeFacts(p.status)]);
    },
  };
}

export function showSelectors({ selectors, producers, omitted }) {
  syncRows(byId("selector-list"), selectors, (s) => s.name, selectorCard);
  syncRows(byId("producer-list"), producers, (p) => p.name, producerCard);
  const none = selectors.length + producers.length === 0;
  setText(byId("selector-note"), none ? "No selector, consumer or producer is attached to this queue." : omitted ? `And ${format.number(omitted)} more.` : "");
}
