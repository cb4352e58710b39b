// Pans and zooms the drawing, by pointer, wheel, pinch and button.

import { byId } from "./dom.js";

const [canvas, drawing] = [byId("canvas"), byId("drawing")];
const margin = { side: 20, top: 52, bottom: 48 };
const [mostScale, mostFitScale, readableScale, textScale] = [2.5, 1.15, 0.55, 0.3];
const dragDistance = 4;

let size = { width: 1, height: 1 };
let [x, y, scale] = [0, 0, 1];
let fitted = true; // the view follows the drawing until the user moves it

function apply() {
  drawing.setAttribute("transform", `translate(${x} ${y}) scale(${scale})`);
  canvas.classList.toggle("far", scale < textScale);
}

const roomHeight = () => canvas.clientHeight - margin.top - margin.bottom;
const fitScale = () => Math.max(0.001, Math.min(mostFitScale, (canvas.clientWidth - 2 * margin.side) / size.width, roomHeight() / size.height));

export function fit() {
  [fitted, scale] = [true, fitScale()];
  x = (canvas.clientWidth - size.width * scale) / 2;
  y = margin.top + (roomHeight() - size.height * scale) / 2;
  apply();
}

export function setSize({ width, height }) {
  size = { width: Math.max(width, 1), height: Math.max(height, 1) };
  if (fitted) fit();
}

// Brings a box into sight, at a size that can be read.
export function reveal([left, top, width, height]) {
  const inSight = x + left * scale >= 0 && x + (left + width) * scale <= canvas.clientWidth &&
    y + top * scale >= 0 && y + (top + height) * scale <= canvas.clientHeight;
  if (inSight && scale >= readableScale) return;
  if (scale < readableScale) scale = 0.9;
  x = canvas.clientWidth / 2 - (left + width / 2) * scale;
  y = canvas.clientHeight / 2 - (top + height / 2) * scale;
  pan(0, 0);
}

export function pan(dx, dy) {
  [x, y, fitted] = [x + dx, y + dy, false];
  apply();
}

// Keeps what the user looks at in its place when a new layout moves it.
export function follow([oldLeft, oldTop], [left, top]) {
  if (!fitted) pan((oldLeft - left) * scale, (oldTop - top) * scale);
}

function zoom(factor, atX = canvas.clientWidth / 2, atY = canvas.clientHeight / 2) {
  const change = Math.min(mostScale, Math.max(fitScale() / 2, scale * factor)) / scale;
  scale *= change;
  pan((atX - x) * (1 - change), (atY - y) * (1 - change));
}

function zoomAt(factor, { clientX, clientY }) {
  const { left, top } = canvas.getBoundingClientRect();
  zoom(factor, clientX - left, clientY - top);
}

const pointers = new Map();
const distance = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);

canvas.addEventListener("pointerdown", (event) => event.button === 0 && pointers.set(event.pointerId, event));
for (const end of ["pointerup", "pointercancel"]) addEventListener(end, (event) => pointers.delete(event.pointerId));
canvas.addEventListener("pointermove", (event) => {
  const last = pointers.get(event.pointerId);
  if (!last || (!canvas.hasPointerCapture(event.pointerId) && distance(last, event) < dragDistance)) return;
  canvas.setPointerCapture(event.pointerId); // which also keeps the drag from ending in a click on a queue
  const other = [...pointers.values()].find((pointer) => pointer.pointerId !== event.pointerId);
  if (other) zoomAt(distance(event, other) / Math.max(1, distance(last, other)), other);
  else pan(event.clientX - last.clientX, event.clientY - last.clientY);
  pointers.set(event.pointerId, event);
});
canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30);
  zoomAt(Math.exp(-pixels / (event.ctrlKey ? 100 : 500)), event);
}, { passive: false });

byId("zoom-in").addEventListener("click", () => zoom(1.4));
byId("zoom-out").addEventListener("click", () => zoom(1 / 1.4));
byId("zoom-fit").addEventListener("click", fit);
new ResizeObserver(() => fitted && fit()).observe(byId("graph"));
