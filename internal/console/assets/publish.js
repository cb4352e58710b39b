// The dialog that publishes a test message.

import * as api from "./api.js";
import { byId } from "./dom.js";
import { changed, notify } from "./feedback.js";
import { plain, toBase64 } from "./format.js";
import { forgetMessages } from "./messages.js";

const dialog = byId("publish");
const fields = dialog.querySelector("form").elements;
const failure = dialog.querySelector(".error");
let target;

export function openPublish(queue) {
  target = queue;
  byId("publish-title").textContent = `Publish to ${queue}`;
  fields.address.placeholder = queue;
  failure.textContent = "";
  dialog.showModal();
}

function parseHeaders(text) {
  const headers = new Map();
  for (const line of text.split("\n").filter((l) => l.trim())) {
    const colon = line.indexOf(":");
    if (colon < 1) throw new Error(`"${line.slice(0, 60)}" is not a header: write Name: value.`);
    const name = line.slice(0, colon).trim();
    headers.set(name, [...(headers.get(name) ?? []), line.slice(colon + 1).trim()]);
  }
  return Object.fromEntries(headers);
}

dialog.addEventListener("submit", async (event) => {
  event.preventDefault();
  fields.send.disabled = true;
  try {
    const message = { body: toBase64(fields.body.value), address: fields.address.value.trim(), headers: parseHeaders(fields.headers.value) };
    const [receipt] = (await api.post(["queues", target, "batch"], { messages: [message] })).receipts;
    if (receipt.error) throw new Error(receipt.error.message);
    dialog.close();
    notify(`Message ${receipt.id} was ${receipt.outcome}.`);
    forgetMessages();
    changed();
  } catch (error) {
    failure.textContent = plain(error.message);
  }
  fields.send.disabled = false;
});
fields.cancel.addEventListener("click", () => dialog.close());
