package wire

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/queuegraph/qengine/queue"
)

// Codes of errors that are not in the catalogue of package queue.
const (
	codeCanceled = "canceled"
	codeTimeout  = "timeout"
	codeInternal = "internal"
)

const (
	maxErrorBytes       = 64 << 10
	maxErrorHeaderBytes = 1 << 10
)

// An Error is an error as it travels. It matches, under errors.Is, what the original did.
type Error struct {
	Code    string `json:"code"`
	Message string `json:"message"`
	// Also holds the other codes, where several mistakes are reported at once.
	Also []string `json:"also,omitempty"`
}

// NewError returns the travelling form of err, which must not be nil.
func NewError(err error) *Error {
	codes := appendCodes(nil, err)
	if len(codes) == 0 {
		codes = []string{codeInternal}
	}
	return &Error{Code: codes[0], Message: cut(err.Error(), maxErrorBytes), Also: codes[1:]}
}

func appendCodes(codes []string, err error) []string {
	add := func(code string) {
		if !slices.Contains(codes, code) {
			codes = append(codes, code)
		}
	}
	switch e := err.(type) { //nolint:errorlint // This walks the tree, one node at a time.
	case nil:
	case *queue.Error:
		add(e.Code)
	case interface{ Unwrap() error }:
		return appendCodes(codes, e.Unwrap())
	case interface{ Unwrap() []error }:
		for _, inner := range e.Unwrap() {
			codes = appendCodes(codes, inner)
		}
	default:
		if errors.Is(err, context.Canceled) {
			add(codeCanceled)
		} else if errors.Is(err, context.DeadlineExceeded) {
			add(codeTimeout)
		}
	}
	return codes
}

func (e *Error) Error() string { return e.Message }

// Unwrap returns an error for each code.
func (e *Error) Unwrap() []error {
	var errs []error
	for _, code := range append([]string{e.Code}, e.Also...) {
		switch code {
		case codeCanceled:
			errs = append(errs, context.Canceled)
		case codeTimeout:
			errs = append(errs, context.DeadlineExceeded)
		default:
			errs = append(errs, &queue.Error{Code: code, Message: e.Message})
		}
	}
	return errs
}

// Status returns the HTTP status of err, which NATS replies use as their code.
func Status(err error) int {
	switch NewError(err).Code {
	case queue.ErrInvalid.Code, queue.ErrCycle.Code:
		return http.StatusBadRequest
	case queue.ErrUnauthorized.Code:
		return http.StatusUnauthorized
	case queue.ErrForbidden.Code:
		return http.StatusForbidden
	case queue.ErrNoQueue.Code, queue.ErrNoSelector.Code, queue.ErrConsumerClosed.Code, queue.ErrProducerClosed.Code:
		return http.StatusNotFound
	case codeTimeout, codeCanceled:
		return http.StatusRequestTimeout
	case queue.ErrNotEmpty.Code, queue.ErrConflict.Code, queue.ErrStaleDelivery.Code:
		return http.StatusConflict
	case queue.ErrTooLarge.Code:
		return http.StatusRequestEntityTooLarge
	case queue.ErrUnroutable.Code:
		return http.StatusUnprocessableEntity
	case queue.ErrQueueFull.Code, queue.ErrLimit.Code:
		return http.StatusTooManyRequests
	case queue.ErrClosed.Code, queue.ErrUnavailable.Code:
		return http.StatusServiceUnavailable
	case queue.ErrDiskFull.Code:
		return http.StatusInsufficientStorage
	}
	return http.StatusInternalServerError
}

// EngineGone reports whether err says that the engine has stopped, so that the
// call may succeed on the one that takes its place.
func EngineGone(err error) bool {
	return err != nil && (errors.Is(err, queue.ErrClosed) || errors.Is(err, queue.ErrStore) || errors.Is(err, queue.ErrUnavailable))
}

type errorBody struct {
	Error *Error `json:"error"`
	// ID and Outcome tell of a refused message that was kept in dead-letter.
	ID      string        `json:"id,omitempty"`
	Outcome queue.Outcome `json:"outcome,omitempty"`
}

// ErrorBody returns err as JSON: {"error": {"code", "message"}}.
func ErrorBody(err error) []byte { return ReceiptBody(queue.Receipt{Err: err}) }

// ReceiptBody returns the JSON answer to a publish: the receipt, or its error.
func ReceiptBody(r queue.Receipt) []byte {
	if r.Err == nil && !strings.ContainsFunc(r.ID, needsEscape) { // as most ids are, and bridges answer each message
		return []byte(`{"id":"` + r.ID + `","outcome":"` + string(r.Outcome) + `"}`)
	}
	// Neither type has a field that can fail to encode.
	if r.Err == nil {
		body, _ := json.Marshal(r)
		return body
	}
	failure := errorBody{Error: NewError(r.Err)}
	if r.Outcome != "" {
		failure.ID, failure.Outcome = r.ID, r.Outcome
	}
	body, _ := json.Marshal(failure)
	return body
}

func needsEscape(r rune) bool {
	return r < ' ' || r > '~' || r == '"' || r == '\\' || r == '<' || r == '>' || r == '&'
}

// ParseError returns the error that ErrorBody wrote, or nil if body is something else.
func ParseError(body []byte) error {
	var failure errorBody
	if err := json.Unmarshal(body, &failure); err == nil && failure.Error != nil {
		return failure.Error
	}
	return nil
}

// ErrorHeader returns the headers of a NATS reply that reports err.
func ErrorHeader(err error) nats.Header {
	return nats.Header{
		micro.ErrorHeader:     {cut(strings.Join(strings.Fields(err.Error()), " "), maxErrorHeaderBytes)},
		micro.ErrorCodeHeader: {strconv.Itoa(Status(err))},
	}
}

// ReplyError returns the error that a NATS reply reports, or nil.
func ReplyError(reply *nats.Msg) error {
	text, code := reply.Header.Get(micro.ErrorHeader), reply.Header.Get(micro.ErrorCodeHeader)
	if text == "" && code == "" {
		return nil
	}
	if err := ParseError(reply.Data); err != nil {
		return err
	}
	return &Error{Code: codeInternal, Message: "the service answered with error " + code + ": " + text}
}

func cut(text string, most int) string {
	if len(text) <= most {
		return text
	}
	return strings.ToValidUTF8(text[:most], "") + "..."
}
