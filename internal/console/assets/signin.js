// Asks for a token when the engine has users.

import { setToken, token } from "./api.js";
import { byId, setText } from "./dom.js";
import { changed } from "./feedback.js";

let hasShownEngine = false;

// Reloading leaves nothing on the page that the last user saw.
function signOut() {
  setToken("");
  location.reload();
}

export function askForToken() {
  if (hasShownEngine) return signOut();
  if (token()) setText(byId("sign-in-error"), "That is not the token of any user.");
  setToken("");
  byId("sign-in").hidden = false;
  byId("token").focus();
}

export function showUser(name) {
  hasShownEngine = true;
  byId("sign-in").hidden = true;
  byId("sign-out").hidden = !name;
  setText(byId("sign-out"), `Sign out ${name}`);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  event.target.reset();
  changed();
});
byId("sign-out").addEventListener("click", signOut);
