// Remembers figures for as long as the page is open, and makes rates of totals.

const keptMilliseconds = 10 * 60_000;
const keptSamples = 600;
const smoothing = 2500; // a rate is taken over at least this many milliseconds
const leastStep = 400; // a refresh after a click adds no sample

export class Series {
  #byKey = new Map();
  #kept;

  constructor(kept = keptSamples) {
    this.#kept = kept;
  }

  // Takes [key, figures] pairs, and forgets every other key.
  record(time, entries) {
    const before = this.#byKey;
    this.#byKey = new Map();
    for (const [key, figures] of entries) {
      let samples = before.get(key) ?? [];
      const step = time - (samples.at(-1)?.time ?? 0);
      if (step < 0) samples = [];
      if (step < 0 || step >= leastStep) samples.push({ time, ...figures });
      while (samples.length > this.#kept || time - samples[0].time > keptMilliseconds) samples.shift();
      this.#byKey.set(key, samples);
    }
  }

  samples(key) {
    return this.#byKey.get(key) ?? [];
  }

  // Returns a total's rise a second, up to the sample at index, or undefined for the first.
  rate(key, total, index = this.samples(key).length - 1) {
    if (index < 1) return undefined;
    const samples = this.samples(key);
    const last = samples[index];
    let first = index - 1;
    while (first > 0 && last.time - samples[first].time < smoothing) first--;
    return (Math.max(0, last[total] - samples[first][total]) * 1000) / (last.time - samples[first].time);
  }
}
