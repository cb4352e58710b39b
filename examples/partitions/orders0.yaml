queues:
  orders:
nats:
  in: [{subject: "part.0.orders.*", queue: orders}]
