// Asks the server for a new drawing when the graph's shape has changed. The
// figures go on meanwhile, since Graphviz can take seconds over a large graph.

import * as api from "./api.js";

const briefMilliseconds = 250;
const retryMilliseconds = 2000;
const savedMilliseconds = 60_000; // of quiet, which count towards the next rests

// root is the queue on which the drawing is focused, and asking the request under way.
export const latest = { drawing: undefined, root: undefined, asking: undefined, failure: undefined };

let asked = {}; // the last request's queue and root
let restUntil = -Infinity;

async function ask(queue, root) {
  const request = new AbortController();
  latest.asking?.abort();
  [latest.asking, asked] = [request, { queue, root }];
  const outcome = await api.get(["console", "drawing"], { queue, focus: Boolean(root) }, request.signal).then(
    (drawing) => ({ drawing, root, failure: undefined }),
    (error) => ({ failure: error.message }));
  if (request.signal.aborted) return;
  Object.assign(latest, outcome, { asking: undefined });
  const now = performance.now();
  restUntil = outcome.drawing ? Math.max(restUntil, now - savedMilliseconds) + outcome.drawing.rest_ms : now + retryMilliseconds;
}

// Waits briefly for the view's drawing. One that comes later is announced by a latedrawing event.
export async function keepDrawn(view, focus) {
  const queue = view.selected?.name;
  const root = focus ? queue : undefined;
  if (view.shape === latest.drawing?.shape) {
    latest.asking?.abort();
    Object.assign(latest, { root, asking: undefined });
    asked = { queue, root };
    return;
  }
  // The user's own steps need not wait for the rest to end.
  const due = root !== asked.root || (!latest.asking && (queue !== asked.queue || performance.now() >= restUntil));
  if (!due) return;
  const answered = ask(queue, root);
  const late = await Promise.race([answered, new Promise((resolve) => setTimeout(resolve, briefMilliseconds, true))]);
  if (late) answered.then(() => dispatchEvent(new Event("latedrawing")));
}
