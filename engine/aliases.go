package engine

import (
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
)

// Consumer is [edge.Consumer], which has the methods that receive deliveries.
type Consumer = edge.Consumer

// ConsumerConfig is [edge.ConsumerConfig]. The zero value takes every message, 64 at a time.
type ConsumerConfig = edge.ConsumerConfig

// Delivery is [edge.Delivery]: a message in a consumer's hand, with the methods that settle it.
type Delivery = edge.Delivery

// Producer is [edge.Producer], which publishes within a window of credit.
type Producer = edge.Producer

// ProducerConfig is [edge.ProducerConfig]. The zero value allows 1024 unpaid messages.
type ProducerConfig = edge.ProducerConfig

// Pending is [edge.Pending]: the receipt to come of a PublishAsync.
type Pending = edge.Pending

// The errors that an engine returns. They are those of package [queue], which says
// what each means. Match them with [errors.Is].
var (
	ErrInvalid        = queue.ErrInvalid
	ErrTooLarge       = queue.ErrTooLarge
	ErrNoQueue        = queue.ErrNoQueue
	ErrNoSelector     = queue.ErrNoSelector
	ErrQueueFull      = queue.ErrQueueFull
	ErrUnroutable     = queue.ErrUnroutable
	ErrCycle          = queue.ErrCycle
	ErrNotEmpty       = queue.ErrNotEmpty
	ErrConflict       = queue.ErrConflict
	ErrLimit          = queue.ErrLimit
	ErrStaleDelivery  = queue.ErrStaleDelivery
	ErrConsumerClosed = queue.ErrConsumerClosed
	ErrProducerClosed = queue.ErrProducerClosed
	ErrDiskFull       = queue.ErrDiskFull
	ErrLocked         = queue.ErrLocked
	ErrStore          = queue.ErrStore
	ErrClosed         = queue.ErrClosed
)
