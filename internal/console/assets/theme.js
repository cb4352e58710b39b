// Light, dark, or as the system is set.

import { byId } from "./dom.js";

const themes = ["auto", "light", "dark"];
const themeKey = "qengine.theme";

function apply(theme) {
  document.documentElement.dataset.theme = theme;
  byId("theme").textContent = `Theme: ${theme}`;
}

apply(themes.find((theme) => theme === localStorage.getItem(themeKey)) ?? "auto");
byId("theme").addEventListener("click", () => {
  const next = themes[(themes.indexOf(document.documentElement.dataset.theme) + 1) % themes.length];
  localStorage.setItem(themeKey, next);
  apply(next);
});
