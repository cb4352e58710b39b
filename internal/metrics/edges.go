package metrics

import (
	"slices"
	"unicode/utf8"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/selector"
)

// edges sums up the consumers and producers of one queue.
type edges struct {
	consumers, consumerCredit float64
	oldestDelivery            float64
	producers, producerDebt   float64
	inTrouble                 float64
}

func (s snapshot) collectEdges(out sink) {
	sums := map[string]edges{}
	for _, c := range s.Selectors {
		if c.Consumer == nil {
			continue
		}
		sum := sums[c.From]
		sum.consumers += oneIf(c.Consumer.Attached)
		if c.Consumer.Attached && c.Operation != selector.Copy {
			sum.consumerCredit += float64(c.Credit)
		}
		sum.oldestDelivery = max(sum.oldestDelivery, s.age(c.Consumer.OldestDelivery))
		sum.inTrouble += oneIf(c.Consumer.Status.Trouble != "")
		sums[c.From] = sum
	}
	for _, p := range s.Producers {
		sum := sums[p.Queue]
		sum.producers += oneIf(p.Attached)
		sum.producerDebt += float64(p.Outstanding)
		sum.inTrouble += oneIf(p.Status.Trouble != "")
		sums[p.Queue] = sum
	}
	var (
		consumers = out.gauge("queue_consumers", "Attached consumers.", "queue")
		credit    = out.gauge("queue_consumer_credit_messages", "Credit that they have left, together.", "queue")
		oldest    = out.gauge("queue_oldest_delivery_age_seconds", "Longest time that a message has been in a consumer's hand, or 0.", "queue")
		producers = out.gauge("queue_producers", "Attached producers.", "queue")
		debt      = out.gauge("queue_producer_outstanding_messages", "Messages that producers are not yet paid for.", "queue")
		inTrouble = out.gauge("queue_edges_in_trouble", "Bridges and WS-RM edges that report why nothing flows.", "queue")
	)
	for name := range s.Queues {
		sum := sums[name]
		consumers(sum.consumers, name)
		credit(sum.consumerCredit, name)
		oldest(sum.oldestDelivery, name)
		producers(sum.producers, name)
		debt(sum.producerDebt, name)
		inTrouble(sum.inTrouble, name)
	}
}

// sourceTotals are those counts of a WS-RM source that only rise, as all of a NATS bridge's do.
var sourceTotals = []string{"sequences", "resends", "possible_duplicates", "dead_lettered", "replies", "no_reply", "dropped_replies"}

func (s snapshot) collectEdgeEvents(out sink) {
	events := out.counter("edge_events_total", "What a NATS bridge or WS-RM source has counted, by event.", "queue", "edge", "direction", "event")
	collect := func(status graph.EdgeStatus, queueName, name, direction string) {
		for event, count := range status.Counts {
			if status.Kind == "nats" && utf8.ValidString(event) || status.Kind == "wsrm" && direction == "out" && slices.Contains(sourceTotals, event) {
				events(float64(count), queueName, name, direction, event)
			}
		}
	}
	for name, c := range s.Selectors {
		if c.Consumer != nil && c.Consumer.Named {
			collect(c.Consumer.Status, c.From, name, "out")
		}
	}
	for name, p := range s.Producers {
		if p.Named {
			collect(p.Status, p.Queue, name, "in")
		}
	}
}
