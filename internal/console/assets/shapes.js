// The boxes and arrows of the drawing. Each shape is { element, update }, and is
// drawn around the top left corner of its box.

import { setAttributes, setText, svg, visibleShare } from "./dom.js";
import * as format from "./format.js";

const ruler = document.createElement("canvas").getContext("2d");
const fontFamily = getComputedStyle(document.body).fontFamily;

// Shortens a title in the middle, since names tend to differ at their ends.
function fitted(title, width, size) {
  ruler.font = `600 ${size}px ${fontFamily}`;
  let text = title;
  for (let half = Math.min(title.length >> 1, 20); half > 0 && ruler.measureText(text).width > width; half--) {
    text = `${title.slice(0, half)}…${title.slice(-half)}`;
  }
  return text;
}

const text = (classes, x, y, content = "") => svg("text", { class: classes, x, y }, content);

function bar(x, y, width, height) {
  const level = svg("rect", { class: "level", x, y, width: 0, height, rx: height / 2 });
  return {
    element: svg("g", {}, svg("rect", { class: "track", x, y, width, height, rx: height / 2 }), level),
    set: (share) => setAttributes(level, { width: Math.round(width * visibleShare(share)) }),
  };
}

export function queueShape({ title, box, repeats }) {
  const [, , width, height] = box;
  const [depth, rate, flag] = [text("small", 12, 39), text("small end", width - 12, 39), text("small end flag", width - 12, 22)];
  const fill = bar(12, 47, width - 24, 6);
  const element = svg("g", { class: "node queue", role: "button", tabindex: -1, "data-queue": title },
    svg("title", {}, title),
    svg("rect", { class: "halo", x: -4, y: -4, width: width + 8, height: height + 8, rx: 12 }),
    svg("rect", { class: "frame", width, height, rx: 8 }),
    text("title", 12, 22, fitted(title, width - 56, 14)), flag, depth, rate, fill.element,
    ...(repeats ? [text("small end", width, -8, `+${format.number(repeats)} links`)] : []));
  return {
    element,
    // q is undefined for a queue that does not exist, or that the user has no right on.
    update(q, arriving, selected) {
      const held = q?.waiting + q?.outstanding;
      setText(depth, !q ? "absent or hidden" : held ? `${format.short(held)} held` : "empty");
      setText(rate, arriving ? `in ${format.rate(arriving)}` : "");
      setText(flag, q?.fill >= 1 ? "full" : q?.fill >= 0.01 ? `${Math.floor(100 * q.fill + 1e-4)}%` : "");
      fill.set(q?.fill);
      element.classList.toggle("absent", !q);
      element.classList.toggle("full", q?.fill >= 1);
      setAttributes(element, {
        "data-trouble": q?.trouble, "aria-current": selected,
        "aria-label": [title, depth.textContent, flag.textContent, q?.trouble].filter(Boolean).join(", "),
      });
    },
  };
}

export function outerShape({ kind, title, box, repeat }) {
  const [, , width, height] = box;
  const shown = title.replace(/ https?:\/\//, " ");
  const queue = kind === "queue" ? title : undefined;
  return {
    element: svg("g", { class: `node ${queue ? "" : kind} ${repeat ? "repeat" : ""}`, "data-queue": queue },
      svg("title", {}, kind === "consumer" || kind === "producer" ? `${kind}: ${title}` : title),
      svg("rect", { class: "frame", width, height, rx: height / 2 }),
      text("title middle", width / 2, height / 2 + 4, fitted(shown, width - 20, 12))),
  };
}

function arrow(routes) {
  const curves = routes.map(({ curve: [start, ...rest] }) => `M${start}C${rest.join(" ")}`);
  return [svg("path", { class: "route", d: curves.join("") }), svg("polygon", { class: "head", points: routes.at(-1).head.join(" ") })];
}

// A link's label has the selector's name and rate, and under them its kind and credit.
export function linkShape(link, from, to) {
  const [, , width, height] = link.box;
  const lends = link.operation !== "copy" && !link.when;
  const name = to.kind === "queue" || to.kind === "address" ? link.selector : undefined;
  const title = name ?? (to.kind === "queue" ? "publish" : to.kind === "peer" ? "send" : "consume");
  const kind = [link.operation, link.when && `on ${link.when}`].filter(Boolean).join(" ");
  const [rate, right] = [text("small end rate", width - 8, 15), text("small end", width - 8, 29)];
  const [credit, tip] = [bar(8, height - 5, width - 16, 2.5), svg("title")];
  const owner = from.kind === "queue" ? from : to;
  const element = svg("g", { class: `link ${link.when ? "exception" : link.operation ?? ""}`, "data-queue": owner.title, "data-selector": link.selector },
    tip, ...arrow(link.routes),
    svg("rect", { class: "frame", width, height, rx: 6 }),
    text("title", 8, 15, fitted(title, width - 60, 12)), rate, text("small", 8, 29, kind), right, credit.element);
  return {
    element,
    // figures is undefined for a link that the next drawing will not have.
    update(figures, passing) {
      element.classList.toggle("gone", !figures);
      if (!figures) return;
      const { outstanding = 0, window = 0, note = "", paused = false, trouble } = figures;
      setText(rate, paused ? "paused" : passing !== undefined ? format.rate(passing) : "");
      const hasCredit = lends && (window > 0 || Boolean(link.selector));
      setText(right, note || (lends ? [outstanding, window].map(window < 10_000 ? format.number : format.tiny).join(" of ") : ""));
      setText(tip, [link.selector, kind, hasCredit && `${format.number(outstanding)} of ${format.count(window, "credit")} lent`, note].filter(Boolean).join(", "));
      setAttributes(credit.element, { display: hasCredit ? undefined : "none" });
      credit.set(outstanding / Math.max(window, 1));
      element.classList.toggle("flowing", passing > 0);
      element.classList.toggle("paused", paused);
      setAttributes(element, { "data-trouble": trouble });
    },
  };
}
