// Tells the user what an action did, and asks before a large one.

import { byId } from "./dom.js";
import { plain } from "./format.js";

let clearing;

export function notify(text, failure = false) {
  const notice = byId("notice");
  notice.textContent = plain(text);
  notice.classList.toggle("failure", failure);
  clearTimeout(clearing);
  clearing = setTimeout(() => (notice.textContent = ""), failure ? 12_000 : 6000);
}

// Says that the engine has changed, so that the page need not wait for its next refresh.
export const changed = () => dispatchEvent(new Event("enginechange"));

// Runs an action, which returns what to say, if anything.
export async function attempt(action) {
  try {
    const outcome = await action();
    if (outcome) notify(outcome);
  } catch (error) {
    notify(error.message, true);
  }
  changed();
}

export function confirmed(question, verb) {
  const dialog = byId("confirm");
  byId("confirm-text").textContent = question;
  byId("confirm-yes").textContent = verb;
  return new Promise((resolve) => {
    const answer = (yes) => () => (resolve(yes), dialog.close());
    byId("confirm-yes").onclick = answer(true);
    byId("confirm-no").onclick = dialog.oncancel = answer(false);
    dialog.showModal();
  });
}
