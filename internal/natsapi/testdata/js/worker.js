// The example of docs/nats-protocol.md.
import { connect, headers } from "@nats-io/transport-node";

const nc = await connect({ servers: process.env.QENGINE_URL });

async function call(subject, body = {}, options = {}) {
  const payload = typeof body === "string" ? body : JSON.stringify(body);
  const reply = await nc.request(`qengine.${subject}`, payload, { timeout: 30_000, ...options });
  const answer = reply.json();
  if (answer.error) throw Object.assign(new Error(answer.error.message), { code: answer.error.code });
  return answer;
}

await call("queue.put.jobs");
const envelope = headers();
envelope.set("Qengine-Id", "job-1");
console.log(await call("pub.jobs", "hello", { headers: envelope }));

const { id } = await call("consume.jobs", { credit: 32 });
const { deliveries } = await call(`fetch.${id}`, { wait: "10s" });
for (const d of deliveries) console.log(Buffer.from(d.body, "base64").toString());
await call(`ack.${id}`, { tags: deliveries.map((d) => d.tag) });
await call(`close.${id}`);
await nc.close();
