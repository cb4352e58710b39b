// A small chart of figures over time.

import { html, svg } from "./dom.js";
import * as format from "./format.js";

const [width, height, left, top, bottom] = [356, 78, 34, 8, 62];
const spans = [30, 60, 120, 300, 600].map((seconds) => seconds * 1000);

// Rounds up to a figure whose half is round too.
function ceiling(most) {
  const power = 10 ** Math.floor(Math.log10(Math.max(most, 2)));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= Math.max(most, 2));
}

// Each line is { name, latest, points }, and each point [time, value].
export function drawChart(figure, title, [since, now], lines) {
  const all = lines.flatMap((line) => line.points);
  const span = spans.find((s) => now - since <= s) ?? spans.at(-1);
  const most = ceiling(Math.max(0, ...all.map(([, value]) => value)));
  const x = (time) => (width - ((now - time) / span) * (width - left)).toFixed(1);
  const y = (value) => (bottom - (value / most) * (bottom - top)).toFixed(1);

  const grid = [0, most / 2, most].flatMap((value) => [
    svg("path", { class: "grid", d: `M${left} ${y(value)}H${width}` }),
    svg("text", { x: left - 6, y: y(value), dy: 3, "text-anchor": "end" }, format.tiny(value)),
  ]);
  const curves = lines.flatMap(({ points }, i) => {
    if (points.length < 2) return [];
    const d = `M${points.map(([time, value]) => `${x(time)} ${y(value)}`).join("L")}`;
    return [svg("path", { class: `area series-${i}`, d: `${d}V${bottom}H${x(points[0][0])}z` }), svg("path", { class: `curve series-${i}`, d })];
  });
  figure.replaceChildren(
    html("figcaption", {}, html("strong", {}, title), ...lines.map((line, i) => html("span", { class: `series-${i}` }, `${line.name} ${line.latest}`))),
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${title} over the last ${format.duration(span)}` },
      ...grid, ...curves,
      svg("text", { x: left, y: height - 3 }, `${format.duration(span)} ago`),
      svg("text", { x: width, y: height - 3, "text-anchor": "end" }, "now")));
}
