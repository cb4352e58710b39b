package queue

import "fmt"

// An Error is a refusal or failure with a stable code. Two Errors match under
// [errors.Is] when their codes are equal, in process and over the wire.
type Error struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

// The catalogue of errors. What a call returns has the same code and a message
// that names the cause and the likely fix.
var (
	ErrInvalid        = &Error{"invalid", "invalid input"}
	ErrTooLarge       = &Error{"too_large", "the message is too large"}
	ErrNoQueue        = &Error{"no_queue", "no such queue"}
	ErrNoSelector     = &Error{"no_selector", "no such selector"}
	ErrQueueFull      = &Error{"queue_full", "the queue is full"}
	ErrUnroutable     = &Error{"unroutable", "no selector matches the message"}
	ErrCycle          = &Error{"cycle", "the selectors would form a cycle"}
	ErrNotEmpty       = &Error{"not_empty", "the queue still holds messages"}
	ErrConflict       = &Error{"conflict", "the name is in use"}
	ErrLimit          = &Error{"limit", "a limit of the engine is reached"}
	ErrStaleDelivery  = &Error{"stale_delivery", "the delivery is no longer in this consumer's hand"}
	ErrConsumerClosed = &Error{"consumer_closed", "the consumer is closed"}
	ErrProducerClosed = &Error{"producer_closed", "the producer is closed"}
	ErrDiskFull       = &Error{"disk_full", "the disk is nearly full"}
	ErrLocked         = &Error{"locked", "the data folder is in use"}
	ErrStore          = &Error{"store_failed", "the store failed"}
	ErrClosed         = &Error{"closed", "the engine is closed"}
	ErrUnavailable    = &Error{"unavailable", "the engine cannot be reached"}
	ErrUnauthorized   = &Error{"unauthorized", "a valid token is required"}
	ErrForbidden      = &Error{"forbidden", "the token gives no right to this"}
)

func (e *Error) Error() string { return e.Message }

// Is reports whether target is an Error with the same code.
func (e *Error) Is(target error) bool {
	other, ok := target.(*Error)
	return ok && other.Code == e.Code
}

// Withf returns an error with e's code and the formatted message.
func (e *Error) Withf(format string, args ...any) error {
	return &Error{Code: e.Code, Message: fmt.Sprintf(format, args...)}
}
