// One message, which opens to show its envelope, headers and body as text.

import { html, syncFacts } from "./dom.js";
import * as format from "./format.js";

function envelope(entry, body) {
  return [
    ["id", entry.id],
    ["size", format.bytes(body.size)],
    ["published", format.moment(entry.published)],
    ["due", format.moment(entry.due)],
    ["expires", format.moment(entry.expires)],
    ["processed", format.moment(entry.processed)],
    ["return address", entry.return_address],
    ["group", entry.group],
    ["priority", entry.priority],
    ["failed attempts", entry.attempts],
    ["owed", entry.owed?.join(", ")],
    ["lent to", entry.lent_to?.join(", ")],
    ...Object.entries(entry.headers).flatMap(([name, values]) => values.map((value) => [name, value || " "])),
  ].map(([name, value]) => [format.plain(name), value && format.plain(String(value))]);
}

export function messageCard(entry) {
  const body = format.body(entry.body);
  const reason = entry.reason ?? entry.headers["Qengine-Reason"]?.[0];
  const note = [body.binary && "Not UTF-8, so shown in hex.", body.cut && "Only the start is shown: qengine peek prints it all."];
  const content = html("div", { class: "stack" });
  const card = html("details", { class: "card" },
    html("summary", {},
      html("span", { class: "spread" }, html("strong", {}, format.plain(entry.address)), html("span", { class: "tag" }, format.plain(reason ?? entry.state).slice(0, 24))),
      html("code", {}, body.text.slice(0, 120) || "(empty)")),
    content);
  card.addEventListener("toggle", () => content.append(
    html("pre", { tabindex: 0 }, body.text),
    html("p", { class: "caption" }, note.filter(Boolean).join(" ")),
    syncFacts(html("dl", { class: "facts" }), envelope(entry, body))), { once: true });
  return card;
}
