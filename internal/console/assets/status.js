// The Status tab: a queue's figures, their course, and its why.

import { drawChart } from "./chart.js";
import { byId, setText, syncFacts } from "./dom.js";
import { showFindings } from "./findings.js";
import * as format from "./format.js";

function showCharts({ name, stats }, now, series) {
  const samples = series.samples(name);
  const period = [samples[0]?.time ?? now, now];
  const level = (figure) => ({ name: figure, latest: format.short(stats[figure]), points: samples.map((s) => [s.time, s[figure]]) });
  const rate = (total) => ({
    name: total,
    latest: format.rate(series.rate(name, total)),
    points: samples.slice(1).map((s, i) => [s.time, series.rate(name, total, i + 1)]),
  });
  drawChart(byId("depth-chart"), "Depth", period, [level("waiting"), level("outstanding")]);
  drawChart(byId("rate-chart"), "Rate", period, [rate("arrived"), rate("paid")]);
}

function facts(stats) {
  const counts = ["ready", "delayed", "retrying", "blocked", "parked", "waiting_publishes", "arrived", "paid", "duplicates", "retries"];
  const byReason = (kind) => Object.entries(stats[kind] ?? {}).map(([reason, n]) => [`${kind}: ${reason}`, format.number(n)]);
  const setting = (key, value) => (key === "limit_bytes" ? format.bytes(value) : typeof value === "number" ? format.number(value) : value);
  return [
    ...counts.map((key) => [key.replace("_", " "), stats[key] && format.number(stats[key])]),
    ...["exceptions", "discarded", "refused"].flatMap(byReason),
    ...Object.entries(stats.config).map(([key, value]) => [key, setting(key, value)]),
  ];
}

export function showStatus(detail, now, series) {
  const { stats, summary, findings, more_findings: more } = detail;
  syncFacts(byId("figures"), [
    ["Waiting", format.short(stats.waiting)],
    ["Outstanding", format.short(stats.outstanding)],
    ["Size", format.bytes(stats.bytes)],
    ["Oldest", stats.oldest ? format.duration(now - Date.parse(stats.oldest)) : "–"],
  ]);
  showCharts(detail, now, series);
  setText(byId("why-summary"), format.plain(summary) + (more ? ` ${format.count(more, "more finding")} not shown.` : ""));
  showFindings(byId("why"), findings);
  syncFacts(byId("facts"), facts(stats));
}
