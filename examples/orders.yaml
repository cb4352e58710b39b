# A shop's orders, routed by every kind of selector.
#
#   qengine serve -c examples/orders.yaml
#   qengine pub orders --lines < orders.txt
#   qengine sub shipping
#
# Plain lines pass three hops, in order, and end in the queue "shipping":
#
#   orders -> checking -> packing -> shipping
#
# Each hop is a loan. One ack at shipping pays all three, and until then the
# backlog waits in orders.

queues:
  orders:   {limit: 1_000_000, limit_bytes: 1GiB}
  checking:
  packing:
  shipping: {max_attempts: 5, backoff: 200ms, ack_wait: 1m, history: 1000}

  refunds:   {limit: 10_000}
  audit:     {limit: 10_000, ttl: 7d}
  customers: {limit: 10_000}
  spill:
  strays:    {unmatched: hold}
  failed:

selectors:
  # The main line. A message without an address has its queue's name as address.
  - {name: check, from: orders,   match: orders, move: checking}
  - {name: pack,  from: checking, move: packing}
  - {name: ship,  from: packing,  move: shipping}

  # Regional orders, such as the address orders.eu, take the same way.
  - {name: check-regional, from: orders, match: "orders.>", move: checking, credit: 256}

  # A copy costs no credit and holds nothing up. This one needs the header region: eu.
  - {name: tap, from: orders, filter: 'headers.region == "eu"', copy: audit}

  # Refunds are paid for on arrival, so that queue is a buffer: a slow refund holds no order's credit.
  - {name: refund, from: orders, match: "refunds.>", move: refunds, pay: arrival}

  # What no selector above takes is bounced: its return address becomes its address.
  - {name: stray, from: orders, when: default, bounce: strays}
  # From strays it goes to the queue that its address names, such as customers, or else waits there.
  - {name: send-back, from: strays, move: "@address"}

  # What arrives while orders is full.
  - {name: spill-over, from: orders, when: overflow, move: spill}

  # What is rejected or fails five times. "qengine redrive failed" sends it back.
  - {name: poison, from: shipping, when: dead-letter, move: failed}
