# Orders arrive over WS-ReliableMessaging, pass three queues, and leave for a NATS service.
#
#   qengine serve -c examples/wsrm-to-nats.yaml
#   nats reply warehouse.orders ok
#
# Point a WS-RM client at http://127.0.0.1:4280/rm/orders:
#
#   WS-RM -> orders -> checking -> shipping -> warehouse.orders
#
# The service's answer pays every hop, back to the client's window. While the
# service is stalled or away, BufferRemaining falls to 0, and "qengine why orders"
# says who is holding things up. When it is back, everything arrives once, in order.

queues:
  orders:
  checking:
  shipping: {ack_wait: 1m, max_attempts: 5}   # how long an answer may take, and how often it may fail

selectors:
  - {name: check, from: orders,   move: checking, credit: 4}
  - {name: ship,  from: checking, move: shipping, credit: 2}

wsrm:
  destinations:
    # ordered keeps each client's messages in order even when one has to be tried again.
    - {path: /rm/orders, queue: orders, window: 8, ordered: true}

nats:
  out:
    - {queue: shipping, subject: warehouse.orders, confirm: reply}
