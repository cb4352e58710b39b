package link

import "sync/atomic"

// The types of package edge are defined as these. So this module can make and
// open them by a conversion, while users see no constructor and no field.

// A Ticket is an edge.Pending, or an edge.PendingBatch.
type Ticket struct {
	results Results
	n       int
}

// NewTicket takes the index of a message, or the count of a batch.
func NewTicket(results Results, n int) Ticket { return Ticket{results, n} }

// Parts returns what NewTicket was given.
func (t Ticket) Parts() (Results, int) { return t.results, t.n }

// An Inbound is an edge.Producer.
type Inbound struct {
	name    string
	carrier Producer
}

// NewInbound returns the user's end of a producer.
func NewInbound(name string, carrier Producer) *Inbound { return &Inbound{name, carrier} }

// Name returns the name that NewInbound was given.
func (in *Inbound) Name() string { return in.name }

// Carrier returns the carrier that NewInbound was given.
func (in *Inbound) Carrier() Producer { return in.carrier }

// An Outbound is an edge.Consumer.
type Outbound[D any] struct{ parts OutboundParts[D] }

// OutboundParts is the state of an Outbound.
type OutboundParts[D any] struct {
	Carrier        Consumer
	Inbox          *Inbox[D]
	Keeper         *LeaseKeeper[D]
	Copies, Leased bool
	Closed         atomic.Bool
}

// NewOutbound returns the user's end of a consumer. The inbox must have its info.
func NewOutbound[D any](carrier Consumer, inbox *Inbox[D], tagOf func(*D) uint64) *Outbound[D] {
	info, keeper := inbox.Info(), &LeaseKeeper[D]{carrier: carrier, inbox: inbox, tagOf: tagOf, running: map[uint64]struct{}{}}
	inbox.OnFill(keeper.arm)
	return &Outbound[D]{OutboundParts[D]{Carrier: carrier, Inbox: inbox, Keeper: keeper, Copies: info.Copy, Leased: info.Lease > 0}}
}

// Parts returns the consumer's state.
func (out *Outbound[D]) Parts() *OutboundParts[D] { return &out.parts }
