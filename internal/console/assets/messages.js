// The Waiting, History and Dead letters tabs. They read a page when asked, never on a timer.

import * as api from "./api.js";
import { button, byId, html } from "./dom.js";
import { attempt, confirmed } from "./feedback.js";
import * as format from "./format.js";
import { messageCard } from "./message.js";

const pageSize = 20;
const caption = (text) => html("p", { class: "caption" }, text);

// Lists the messages at an API path. actions(reload) returns further buttons.
function browser({ title, path, query = {}, empty, actions = () => [] }) {
  const [cards, note] = [html("div", { class: "stack" }), caption("")];
  let next;
  let loading = false;
  async function load(from) {
    if (loading) return;
    loading = true;
    try {
      const page = await api.get(path, { ...query, count: pageSize, from });
      if (!from) cards.replaceChildren();
      cards.append(...page.entries.map(messageCard));
      next = page.next;
      more.hidden = !next;
      note.textContent = cards.firstChild ? "" : next ? "None so far." : empty;
    } catch (error) {
      note.textContent = error.message;
    }
    loading = false;
  }
  const reload = () => load();
  const more = button("Show more", () => load(next), { name: "more", hidden: "" });
  reload();
  return html("section", { class: "stack" },
    html("div", { class: "spread" }, caption(title), button("Refresh", reload, { name: "refresh" }), ...actions(reload)), cards, note, more);
}

function leftBehind({ full, no_queue: gone }) {
  return (full ? ` No room for ${format.number(full)}.` : "") + (gone ? ` No queue any more for ${format.number(gone)}.` : "");
}

async function redrive(queue, filter) {
  const path = ["queues", queue, "redrive"];
  const plan = await api.post(path, { filter, dry_run: true });
  if (plan.redriven === 0) return `Nothing can be sent back.${leftBehind(plan)}`;
  const targets = Object.keys(plan.targets);
  const where = targets.length > 5 ? format.count(targets.length, "queue") : targets.join(", ");
  if (!(await confirmed(`Send ${format.count(plan.redriven, "dead letter")} from ${queue} back to ${where}?${leftBehind(plan)}`, "Redrive"))) return undefined;
  const result = await api.post(path, { filter, count: plan.redriven });
  return `Sent back ${format.count(result.redriven, "message")}.${leftBehind(result)}`;
}

function deadLetters(name, holder) {
  const filter = holder === name ? 'headers["Qengine-Reason"] != ""' : `headers["Qengine-Queue"] == ${JSON.stringify(name)}`;
  return browser({
    title: holder === name ? "Held in this queue" : `Its exceptions, in the queue ${holder}`,
    path: ["queues", holder, "messages"],
    query: { filter },
    empty: "None.",
    actions: (reload) => [button("Redrive…", () => attempt(() => redrive(holder, filter)).then(reload), { name: "redrive", class: "primary" })],
  });
}

function content({ name, stats, can_consume: allowed, is_admin: admin, dead_letters: holders }, tab) {
  if (tab === "dead") return holders.length ? holders.map((holder) => deadLetters(name, holder)) : [caption(admin ? "No dead letters." : "No dead letters that you may read.")];
  if (!allowed) return [caption("Reading messages takes the consume right on this queue.")];
  if (tab === "waiting") return [browser({ title: "Next to be lent first", path: ["queues", name, "messages"], empty: "Nothing is waiting." })];
  if (!stats.config.history) return [caption("This queue keeps no history. Its setting history says how many processed messages to keep.")];
  return [browser({ title: "Processed, oldest first", path: ["queues", name, "history"], empty: "Nothing has been processed yet." })];
}

let shown;

export function showMessages(detail, tab) {
  const key = JSON.stringify([detail.name, tab, detail.can_consume, tab === "dead" ? detail.dead_letters : detail.stats.config.history]);
  if (key !== shown) byId("messages").replaceChildren(...content(detail, tab));
  shown = key;
}

// Makes the next showMessages read afresh.
export function forgetMessages() {
  shown = undefined;
}
