// Shows what messages wait for, and what would fix it.

import { button, html, setAttributes, setText, syncRows } from "./dom.js";
import { notify } from "./feedback.js";
import { number, plain } from "./format.js";
import { queueHref, selectsQueue } from "./place.js";

async function copy(code) {
  try {
    await navigator.clipboard.writeText(code.textContent);
    notify("Copied.");
  } catch { // there is no clipboard without TLS, other than on localhost
    getSelection().selectAllChildren(code);
  }
}

function fixRow() {
  const [text, code] = [html("span", { class: "caption" }), html("code")];
  const command = html("div", { class: "spread" }, code, button("Copy", () => copy(code)));
  return {
    element: html("div", { class: "fix" }, text, command),
    update(fix) {
      setText(text, plain(fix.text));
      setText(code, plain(fix.command));
      command.hidden = !fix.command;
    },
  };
}

function troubleOf({ cause, stuck }) {
  if (cause === "flowing") return undefined;
  return stuck && cause !== "dead-letters" ? "stuck" : "slow";
}

function findingCard({ queue, cause }) {
  const place = queue ? selectsQueue(html("a", { href: queueHref(queue) }, queue), () => queue) : html("strong", {}, "The engine");
  const [start, text, fixes] = [html("span"), html("p"), html("div", { class: "stack" })];
  const element = html("article", { class: "card" },
    html("div", { class: "spread" }, html("span", {}, start, place), html("span", { class: "tag" }, cause.replaceAll("-", " "))), text, fixes);
  return {
    element,
    update(finding) {
      setAttributes(element, { "data-trouble": troubleOf(finding) });
      const way = finding.path.map((hop) => `${hop.from} → `);
      setText(start, way.length > 2 ? `${way[0]}… → ` : way.join(""));
      const alike = finding.alike ? ` ${queue} has ${number(finding.alike)} more like this.` : "";
      setText(text, plain([...finding.path, finding].map((step) => step.text).join(" ")) + alike);
      syncRows(fixes, finding.fixes ?? [], (_, i) => i, fixRow);
    },
  };
}

export function showFindings(parent, findings) {
  syncRows(parent, findings, (finding) => `${finding.cause} ${finding.queue}`, findingCard);
}
