// Uses every part of the plain protocol through the official JavaScript client.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { connect, headers } from "@nats-io/transport-node";

const nc = await connect({ servers: process.env.QENGINE_URL, timeout: 30_000 });
const wait = "20s";

const request = (subject, payload, options) => nc.request(`qengine.${subject}`, payload, { timeout: 30_000, ...options });

function answerOf(reply) {
  const answer = reply.json();
  if (!answer.error) return answer;
  const status = reply.headers.get("Nats-Service-Error-Code");
  throw Object.assign(new Error(answer.error.message), { code: answer.error.code, status });
}

const call = async (subject, body = {}) => answerOf(await request(subject, JSON.stringify(body)));

async function publish(queue, body, ...pairs) {
  const h = headers();
  for (const [name, value] of pairs) h.append(name, value);
  return answerOf(await request(`pub.${queue}`, body, pairs.length ? { headers: h } : {}));
}

const fetch = async (id, options = { wait }) => (await call(`fetch.${id}`, options)).deliveries;
const text = (d) => Buffer.from(d.body, "base64").toString();
const tagsOf = (deliveries) => deliveries.map((d) => d.tag);

async function creditBoundsWhatIsInHand() {
  await call("queue.put.credit");
  const bodies = Array.from({ length: 200 }, (_, i) => String(i));
  const receipts = await Promise.all(bodies.map((body) => publish("credit", body)));
  assert.ok(receipts.every((r) => r.outcome === "stored"));

  const { id } = await call("consume.credit", { credit: 2 });
  const all = await fetch(id);
  assert.equal(all.length, 2);
  assert.deepEqual(await fetch(id, {}), []);
  await call(`ack.${id}`, { tags: tagsOf(all), credit: 50 });
  while (all.length < bodies.length) {
    const more = await fetch(id);
    assert.ok(more.length > 0 && more.length <= 50);
    await call(`ack.${id}`, { tags: tagsOf(more) });
    all.push(...more);
  }
  assert.deepEqual(all.map(text), bodies);
  assert.deepEqual(all.map((d) => d.id), receipts.map((r) => r.id));
  await call(`close.${id}`);
  assert.equal((await call("stats")).queues.credit.processed, bodies.length);
}

async function eachVerdictHasItsEffect() {
  await call("queue.put.results");
  const { id } = await call("consume.work", { declare: { history: 10 } });
  await publish("work", "job");
  let [d] = await fetch(id);
  await call(`extend.${id}`, { tags: [d.tag] });
  await call(`return.${id}`, { tags: [d.tag] });
  const stale = d.tag;
  [d] = await fetch(id);
  assert.equal(d.attempt, 1);
  await assert.rejects(call(`ack.${id}`, { tags: [stale] }), { code: "stale_delivery", status: "409" });

  await call(`release.${id}`, { tags: [d.tag], delay: "1ms" });
  [d] = await fetch(id);
  assert.equal(d.attempt, 2);
  await call(`reject.${id}`, { tags: [d.tag], detail: "too hard" });
  const [dead] = (await call("peek.dead-letter")).entries;
  assert.deepEqual(dead.headers["Qengine-Detail"], ["too hard"]);

  assert.equal((await call("redrive.dead-letter")).redriven, 1);
  [d] = await fetch(id);
  const { receipts } = await call(`forward.${id}`, { tags: [d.tag], messages: [{ queue: "results", body: btoa("done") }] });
  assert.equal(receipts[0].outcome, "stored");
  assert.deepEqual((await call("peek.results")).entries.map((e) => [text(e), e.headers]), [["done", {}]]);
  assert.deepEqual((await call("peek.work")).entries, []);

  const replay = await call("consume.work", { start: { oldest: true } });
  assert.equal(replay.operation, "copy");
  assert.deepEqual((await fetch(replay.id)).map(text), ["job"]);
}

async function headersAndBytesAreKeptExactly() {
  const { id } = await call("consume.exact", { declare: {} });
  const body = randomBytes(1_000_000);
  const own = [["x-case", "1"], ["X-CASE", "2"], ["Twice", "b"], ["Twice", "a"]];
  assert.equal((await publish("exact", body, ["Qengine-Id", "one"], ["Qengine-Group", "g"], ...own)).outcome, "stored");
  assert.equal((await publish("exact", "", ["Qengine-Id", "one"])).outcome, "duplicate");

  const [d] = await fetch(id);
  assert.deepEqual(d.headers, { "x-case": ["1"], "X-CASE": ["2"], Twice: ["b", "a"] });
  let whole = Buffer.from(d.body, "base64");
  assert.ok(whole.length < d.body_bytes);
  while (whole.length < d.body_bytes) {
    whole = Buffer.concat([whole, (await request(`body.${id}`, JSON.stringify({ tag: d.tag, offset: whole.length }))).data]);
  }
  assert.ok(whole.equals(body));
  await call(`return.${id}`, { tags: [d.tag] });

  const raw = await request(`next.${id}`, JSON.stringify({ wait }));
  assert.ok(body.equals(raw.data));
  assert.deepEqual(["x-case", "X-CASE", "Twice", "Qengine-Group"].map((name) => raw.headers.values(name)), [["1"], ["2"], ["b", "a"], ["g"]]);
  await call(`ack.${id}`, { tags: [raw.headers.get("Qengine-Tag")] });
  assert.equal((await request(`next.${id}`, "")).headers, undefined);
}

async function refusalsHaveACodeAndAStatus() {
  await call("queue.put.small", { limit: 1 });
  await publish("small", "a");
  await assert.rejects(publish("small", "b"), { code: "queue_full", status: "429" });
  await assert.rejects(call("consume.nowhere"), { code: "no_queue", status: "404" });
}

await creditBoundsWhatIsInHand();
await eachVerdictHasItsEffect();
await headersAndBytesAreKeptExactly();
await refusalsHaveACodeAndAStatus();
assert.ok((await call("audit")).balanced);
await nc.close();
console.log("passed");
