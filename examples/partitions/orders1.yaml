queues:
  orders:
nats:
  in: [{subject: "part.1.orders.*", queue: orders}]
