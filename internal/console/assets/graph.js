// Shows the server's drawing with the latest figures, and moves through it by keyboard.

import { byId, setAttributes, setText, syncRows } from "./dom.js";
import { latest } from "./drawing.js";
import * as format from "./format.js";
import { go, place, select } from "./place.js";
import { Series } from "./series.js";
import { linkShape, outerShape, queueShape } from "./shapes.js";
import * as viewport from "./viewport.js";

const canvas = byId("canvas");
const passed = new Series(8);

let drawn;
let queues = new Map(); // by name: a shape and its box
let links = [];
let revealed, lastRoot;

const focusedQueue = () => (canvas.contains(document.activeElement) ? document.activeElement.dataset.queue : undefined);

// A new drawing mostly has the old shapes in other places, so it moves them and makes only the new ones.
function redraw(drawing, selected) {
  const [focused, before] = [focusedQueue(), queues.get(selected)];
  const parts = [
    ...drawing.links.map(({ from, to, label: [x, y, ...size], routes, ...link }) => {
      const shift = (points = []) => points.map((point) => [point[0] - x, point[1] - y]);
      const shifted = routes.map(({ curve, head }) => ({ curve: shift(curve), head: shift(head) }));
      const ends = [from, to].map((i) => ({ kind: drawing.nodes[i].kind, title: drawing.nodes[i].title }));
      return { x, y, make: linkShape, looks: [{ ...link, box: [0, 0, ...size], routes: shifted }, ...ends] };
    }),
    ...drawing.nodes.map(({ box: [x, y, ...size], ...node }) => (
      { x, y, make: node.kind === "queue" && !node.repeat ? queueShape : outerShape, looks: [{ ...node, box: [0, 0, ...size] }] })),
  ];
  const counts = new Map(); // repeats look alike
  const keyOf = ({ looks }) => {
    const key = JSON.stringify(looks);
    return key + counts.set(key, (counts.get(key) ?? 0) + 1).get(key);
  };
  [queues, links] = [new Map(), []];
  syncRows(byId("drawing"), parts, keyOf, ({ make, looks }) => {
    const shape = make(...looks);
    return {
      element: shape.element,
      update({ x, y }) {
        setAttributes(shape.element, { transform: `translate(${x} ${y})` });
        if (make === linkShape) links.push({ ...shape, id: looks[0].id });
        if (make === queueShape) queues.set(looks[0].title, { ...shape, box: [x, y, ...looks[0].box.slice(2)] });
      },
    };
  });
  viewport.setSize(drawing);
  if (before && queues.has(selected)) viewport.follow(before.box, queues.get(selected).box);
  queues.get(focused)?.element.focus({ preventScroll: true });
  drawn = drawing;
}

function showNote({ shape, undrawn, undrawn_edges: edges }, { drawing, asking, failure }) {
  const left = [undrawn && format.count(undrawn, "queue"), edges && format.count(edges, "edge")].filter(Boolean);
  const behind = asking ? "Laying out the graph…" : failure ? `The graph could not be drawn: ${failure}` : "The graph has changed, and will be drawn again.";
  const sentences = [
    shape !== drawing?.shape && behind,
    drawing?.trouble && `Graphviz could not lay out a part, which stands in a grid: ${drawing.trouble}.`,
    left.length && `Not drawn: ${left.join(" and ")}.`,
    (left.length || drawing?.trouble) && "Find a queue in the list, and use Focus.",
  ].filter(Boolean);
  byId("graph-note").hidden = sentences.length === 0;
  setText(byId("graph-note"), sentences.join(" "));
}

// The drawing may be older than the view, or not there yet.
export function showGraph(view, series) {
  const selected = view.selected?.name;
  const { drawing, root } = latest;
  const newDrawing = drawing !== drawn;
  if (newDrawing) redraw(drawing, selected);
  if (Boolean(root) !== Boolean(lastRoot) || (newDrawing && root !== lastRoot)) {
    viewport.fit();
    revealed = undefined;
  }
  if (queues.has(selected) && selected !== revealed) viewport.reveal(queues.get(selected).box);
  [revealed, lastRoot] = [queues.has(selected) ? selected : undefined, root];

  const figures = new Map(view.queues.map((q) => [q.name, q]));
  const tabStop = focusedQueue() ?? selected ?? queues.keys().next().value;
  for (const [name, shape] of queues) {
    shape.update(figures.get(name), series.rate(name, "arrived"), name === selected);
    setAttributes(shape.element, { tabindex: name === tabStop ? 0 : -1 });
  }
  const flows = new Map(Object.entries(view.links));
  passed.record(view.time, [...flows].map(([id, flow]) => [id, { passed: flow.passed ?? 0 }]));
  for (const shape of links) shape.update(flows.get(shape.id), passed.rate(shape.id, "passed"));

  showNote(view, latest);
  byId("focus").disabled = !selected;
  setAttributes(byId("focus"), { "aria-pressed": Boolean(selected) && place().focus });
}

// Returns the nearest queue in a direction, where a step aside counts double.
function neighbour([x, y], [dx, dy]) {
  let [nearest, least] = [undefined, Infinity];
  for (const shape of queues.values()) {
    const [offsetX, offsetY] = [shape.box[0] - x, shape.box[1] - y];
    const ahead = offsetX * dx + offsetY * dy;
    const cost = ahead + 2 * Math.abs(offsetX * dy + offsetY * dx);
    if (ahead > 0 && cost < least) [nearest, least] = [shape, cost];
  }
  return nearest;
}

const directions = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

canvas.addEventListener("keydown", (event) => {
  const [name, direction] = [focusedQueue(), directions[event.key]];
  if (!name) return;
  if (direction && event.shiftKey) viewport.pan(-80 * direction[0], -80 * direction[1]);
  else if (direction) neighbour(queues.get(name).box, direction)?.element.focus({ preventScroll: true });
  else if (event.key === "Enter" || event.key === " ") select(name);
  else return;
  event.preventDefault();
});

byId("graph").addEventListener("focusin", ({ target }) => {
  if (target.matches(".queue:focus-visible") && queues.has(target.dataset.queue)) viewport.reveal(queues.get(target.dataset.queue).box);
});

canvas.addEventListener("click", (event) => {
  const shape = event.target.closest("[data-queue]");
  if (shape) select(shape.dataset.queue, shape.matches(".link") ? { tab: "selectors" } : {});
});

byId("focus").addEventListener("click", () => go({ focus: !place().focus }));
