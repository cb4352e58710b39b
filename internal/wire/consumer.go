package wire

import (
	"cmp"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A ConsumerRequest attaches a consumer. Its fields are those of edge.ConsumerConfig.
type ConsumerRequest struct {
	Name string `json:"name,omitempty"`
	// Credit is the window itself, so 0 lends nothing.
	Credit    *int               `json:"credit,omitempty"`
	Match     string             `json:"match,omitempty"`
	Filter    string             `json:"filter,omitempty"`
	Operation selector.Operation `json:"operation,omitempty"`
	Start     Start              `json:"start,omitzero"`
	Declare   *queue.Config      `json:"declare,omitempty"`
	Lease     Duration           `json:"lease,omitempty"`
	Hold      bool               `json:"hold,omitempty"`
}

// Start is an edge.Start.
type Start struct {
	Oldest   bool           `json:"oldest,omitempty"`
	Position queue.Position `json:"position,string,omitempty"`
	Time     time.Time      `json:"time,omitzero"`
}

// NewConsumerRequest returns the request for c, which must be valid. The owner is left out.
func NewConsumerRequest(c edge.ConsumerConfig) ConsumerRequest {
	r := ConsumerRequest{
		Name: c.Name, Match: c.Match, Filter: c.Filter, Operation: c.Operation,
		Start: Start(c.Start), Declare: c.Declare, Lease: Duration(c.Lease), Hold: c.Hold,
	}
	if c.Credit != 0 {
		r.Credit = new(max(c.Credit, 0))
	}
	return r
}

// Config returns the consumer that r asks for, with the default lease unless it names one.
func (r *ConsumerRequest) Config(owner string) (edge.ConsumerConfig, error) {
	setting, err := creditSetting(r.Credit)
	return edge.ConsumerConfig{
		Name: r.Name, Credit: setting, Match: r.Match, Filter: r.Filter, Operation: r.Operation, Start: edge.Start(r.Start),
		Declare: r.Declare, Lease: cmp.Or(time.Duration(r.Lease), edge.DefaultLease), Hold: r.Hold, Owner: owner,
	}, err
}

func creditSetting(window *int) (int, error) {
	switch {
	case window == nil:
		return 0, nil
	case *window < 0 || *window > credit.Max:
		return 0, queue.ErrInvalid.Withf("credit %d is not valid: use 0 to 65,536", *window)
	}
	return credit.Setting(*window), nil
}

// A ConsumerReply answers a ConsumerRequest.
type ConsumerReply struct {
	ID        string             `json:"id"`
	Name      string             `json:"name"`
	Queue     string             `json:"queue"`
	Operation selector.Operation `json:"operation"`
	AckWait   Duration           `json:"ack_wait"`
	Lease     Duration           `json:"lease"`
}

// A Message is a queue.Message with its durations.
type Message struct {
	queue.Message
	TTL   Duration `json:"ttl,omitempty"`
	Delay Duration `json:"delay,omitempty"`
}

// A Delivery is an edge.Delivery.
type Delivery struct {
	Tag Tag `json:"tag"`
	Message
	Attempt   int            `json:"attempt"`
	Position  queue.Position `json:"position,string"`
	Published time.Time      `json:"published"`
	// BodyBytes is the body's whole length, when Body holds only its start.
	BodyBytes int `json:"body_bytes,omitempty"`
}

// Deliveries answers a fetch.
type Deliveries struct {
	Deliveries []Delivery `json:"deliveries"`
	// Missed is how many copies a COPY consumer has had no room for.
	Missed int64 `json:"missed,omitempty"`
}

// NewDeliveries returns the answer that carries ds. None of its lists, headers or bodies is null.
func NewDeliveries(ds []*edge.Delivery, missed int64) Deliveries {
	out := Deliveries{Deliveries: make([]Delivery, len(ds)), Missed: missed}
	for i, d := range ds {
		m := WithoutNulls(d.Message)
		out.Deliveries[i] = Delivery{
			Tag: Tag(d.Tag), Message: Message{Message: m, TTL: Duration(m.TTL)},
			Attempt: d.Attempt, Position: d.Position, Published: d.Published,
		}
	}
	return out
}

// WithoutNulls returns m with empty headers and body where JSON would say null.
func WithoutNulls(m queue.Message) queue.Message {
	if m.Headers == nil {
		m.Headers = queue.Headers{}
	}
	if m.Body == nil {
		m.Body = []byte{}
	}
	return m
}

// An Outgoing is a message with the queue that it is forwarded to.
type Outgoing struct {
	Queue string `json:"queue"`
	Message
}

// The verbs that settle deliveries.
const (
	VerbAck     = "ack"
	VerbRelease = "release"
	VerbReturn  = "return"
	VerbReject  = "reject"
	VerbExtend  = "extend"
	VerbForward = "forward"
)

// A SettleRequest is the body of each verb that settles deliveries.
type SettleRequest struct {
	Tags []Tag `json:"tags"`
	// Delay is for release and return, Detail for reject, and Messages for forward.
	Delay    *Duration  `json:"delay,omitempty"`
	Detail   string     `json:"detail,omitempty"`
	Messages []Outgoing `json:"messages,omitempty"`
	// Credit, if given, becomes the consumer's window.
	Credit *int `json:"credit,omitempty"`
}

// A ForwardReply has a receipt for each message of a forward.
type ForwardReply struct {
	Receipts []queue.Receipt `json:"receipts"`
}

// Settlement returns what r means under the given verb.
func (r *SettleRequest) Settlement(verb string) (edge.Settlement, error) {
	setting, err := creditSetting(r.Credit)
	s := edge.Settlement{Detail: r.Detail, Delay: (*time.Duration)(r.Delay), Credit: setting}
	switch {
	case err != nil:
		return s, err
	case r.Tags == nil && r.Credit == nil || len(r.Tags) == 0 && verb == VerbForward:
		return s, queue.ErrInvalid.Withf(`the request names no deliveries: send {"tags": [...]}`)
	case len(r.Messages) > 0 && verb != VerbForward:
		return s, queue.ErrInvalid.Withf("%s takes no messages: use forward to ack and publish in one step", verb)
	case r.Delay != nil && verb != VerbRelease && verb != VerbReturn:
		return s, queue.ErrInvalid.Withf("%s takes no delay: only release and return do", verb)
	}
	tags := make([]uint64, len(r.Tags))
	for i, tag := range r.Tags {
		tags[i] = uint64(tag)
	}
	switch verb {
	case VerbAck, VerbForward:
		s.Ack = tags
	case VerbRelease:
		s.Release = tags
	case VerbReturn:
		s.Return = tags
	case VerbReject:
		s.Reject = tags
	case VerbExtend:
		s.Extend = tags
	default:
		return s, queue.ErrInvalid.Withf("%.40q does not settle a delivery: use ack, release, return, reject, extend or forward", verb)
	}
	for _, o := range r.Messages {
		m := o.Message.Message
		m.TTL, m.Delay = time.Duration(o.TTL), time.Duration(o.Delay)
		s.Publish = append(s.Publish, edge.Outgoing{Queue: o.Queue, Message: m})
	}
	return s, nil
}
