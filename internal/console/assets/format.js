// Figures and users' text, as people read them.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const brief = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const number = (n) => whole.format(n);
export const short = (n) => (n < 100_000 ? number(n) : brief.format(n));
export const tiny = (n) => brief.format(n);
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

export function rate(perSecond) {
  if (perSecond === undefined) return "–";
  if (perSecond > 0 && perSecond < 9.95) return `${perSecond.toFixed(1)}/s`;
  return `${perSecond < 10_000 ? number(perSecond) : brief.format(perSecond)}/s`;
}

export function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), units.length - 1);
  return `${Number((n / 1024 ** power).toFixed(1))} ${units[power]}`;
}

export function duration(milliseconds) {
  const seconds = Math.max(0, milliseconds / 1000);
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172_800) return `${Math.round(seconds / 3600)} h`;
  return `${number(seconds / 86_400)} d`;
}

export const moment = (time) => time && new Date(time).toLocaleString();

// Spells out the characters that would hide or reorder the text around them.
export const plain = (text = "") =>
  text.replace(/(?![\n\t]|\r\n)[\p{Cc}\p{Bidi_Control}]/gu, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);

const mostText = 16 << 10;
const mostBinary = 512;

// Returns the start of a base64 body as text, or in hex if it is not UTF-8.
export function body(base64) {
  const size = (base64.length / 4) * 3 - base64.slice(-2).split("=").length + 1;
  const start = Uint8Array.from(atob(base64.slice(0, Math.ceil(mostText / 3) * 4)), (c) => c.charCodeAt(0));
  try {
    const cut = start.length < size;
    return { size, cut, text: plain(new TextDecoder("utf-8", { fatal: true }).decode(start, { stream: cut })) };
  } catch {
    const hex = Array.from(start.subarray(0, mostBinary), (b) => b.toString(16).padStart(2, "0"));
    return { size, cut: size > mostBinary, binary: true, text: hex.join(" ") };
  }
}

export const toBase64 = (text) => btoa(Array.from(new TextEncoder().encode(text), (b) => String.fromCharCode(b)).join(""));
