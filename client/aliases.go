package client

import (
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
)

// The types of package edge, which an embedded engine hands out too.
type (
	ConsumerConfig = edge.ConsumerConfig
	Consumer       = edge.Consumer
	Delivery       = edge.Delivery
	ProducerConfig = edge.ProducerConfig
	Producer       = edge.Producer
	Pending        = edge.Pending
)

// The errors of package queue. Match them with errors.Is.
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
	ErrClosed         = queue.ErrClosed
	ErrUnavailable    = queue.ErrUnavailable
	ErrUnauthorized   = queue.ErrUnauthorized
	ErrForbidden      = queue.ErrForbidden
)
