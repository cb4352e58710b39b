package metrics

import "github.com/queuegraph/qengine/queue"

func (s snapshot) collectQueues(out sink) {
	var (
		waiting     = out.gauge("queue_waiting_messages", "Messages that are not lent.", "queue")
		outstanding = out.gauge("queue_outstanding_messages", "Messages that are lent and unpaid.", "queue")
		states      = out.gauge("queue_state_messages", "Waiting messages, by what they wait for.", "queue", "state")
		history     = out.gauge("queue_history_messages", "Processed messages that are kept.", "queue")
		size        = out.gauge("queue_size_bytes", "Size of the waiting and outstanding messages.", "queue")
		limit       = out.gauge("queue_limit_messages", "Bound on waiting and outstanding messages.", "queue")
		limitBytes  = out.gauge("queue_limit_bytes", "Bound on their size.", "queue")
		oldest      = out.gauge("queue_oldest_message_age_seconds", "Time since the oldest unprocessed message was published, or 0.", "queue")
		full        = out.gauge("queue_full", "1 while the queue is at a limit, or something waits for room in it.", "queue")
		publishes   = out.gauge("queue_waiting_publishes", "Messages whose publishers wait for room or credit.", "queue")

		arrived    = out.counter("queue_arrived_messages_total", "Messages that arrived, by any way.", "queue")
		accepted   = out.counter("queue_accepted_messages_total", "Messages accepted from publishers.", "queue")
		paid       = out.counter("queue_paid_messages_total", "Messages that left processed, here or downstream, or handed on.", "queue")
		processed  = out.counter("queue_processed_messages_total", "Messages finally processed here.", "queue")
		duplicates = out.counter("queue_duplicate_messages_total", "Publishes with an id that the queue had seen.", "queue")
		retries    = out.counter("queue_retries_total", "Failed attempts.", "queue")
		exceptions = out.counter("queue_exceptions_total", "Exceptions raised, by reason.", "queue", "reason")
		discarded  = out.counter("queue_discarded_messages_total", "Messages dropped by a rule, by reason.", "queue", "reason")
		refused    = out.counter("queue_refused_messages_total", "Publishes refused, by reason.", "queue", "reason")
	)
	for name, q := range s.Queues {
		waiting(float64(q.Waiting), name)
		outstanding(float64(q.Outstanding), name)
		states(float64(q.Ready), name, string(queue.Ready))
		states(float64(q.Delayed), name, string(queue.Delayed))
		states(float64(q.Retrying), name, string(queue.Retrying))
		states(float64(q.Blocked), name, string(queue.Blocked))
		states(float64(q.Parked), name, string(queue.Parked))
		history(float64(q.History), name)
		size(float64(q.Bytes), name)
		limit(float64(q.Config.Limit), name)
		limitBytes(float64(q.Config.LimitBytes), name)
		oldest(s.age(q.Oldest), name)
		full(oneIf(q.Full), name)
		publishes(float64(q.WaitingPublishes), name)

		arrived(float64(q.Arrived), name)
		accepted(float64(q.Accepted), name)
		paid(float64(q.Paid), name)
		processed(float64(q.Processed), name)
		duplicates(float64(q.Duplicates), name)
		retries(float64(q.Retries), name)
		exceptions.byReason(q.Exceptions, name)
		discarded.byReason(q.Discarded, name)
		refused.byReason(q.Refused, name)
	}
}

func (f family) byReason(counts map[string]int64, queueName string) {
	for reason, count := range counts {
		f(float64(count), queueName, reason)
	}
}
