package engine

import (
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
)

// The edges of the graph, which package edge documents.
type (
	Consumer       = edge.Consumer
	ConsumerConfig = edge.ConsumerConfig
	Delivery       = edge.Delivery
	Producer       = edge.Producer
	ProducerConfig = edge.ProducerConfig
	Pending        = edge.Pending
)

// The errors of package queue that an engine returns, for use with errors.Is.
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
