package bridge

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/queuegraph/qengine/internal/subject"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const (
	maxAnswerBytes = 16 << 10
	// The headers in which the client hands over a status from the server.
	headerStatus      = "Status"
	headerDescription = "Description"
	noResponders      = "503"
)

// A verdict is what an answer means for the message that was sent.
type verdict int

const (
	taken    verdict = iota
	failed           // it costs an attempt
	notTaken         // the far end would take no other message either
)

// judge reads the answer to a message that was sent to a subject. A message can be taken and still have a cause for concern.
func judge(answer *nats.Msg, to string, confirm Confirm, toEngine bool) (verdict, error) {
	silent := len(answer.Data) == 0 && answer.Header.Get(headerStatus) == noResponders
	switch {
	case silent && confirm == ConfirmStream:
		return notTaken, errNoStreamFor(to)
	case silent:
		return notTaken, fmt.Errorf("nobody responds on %q: start the responder, or check the subject", to)
	case confirm == ConfirmStream:
		return judgeStreamAck(answer.Data, to)
	}
	err := wire.ReplyError(answer)
	if err == nil {
		return taken, nil
	}
	cause := fmt.Errorf("%q answered: %w", to, err)
	switch {
	case errors.Is(err, queue.ErrQueueFull), errors.Is(err, queue.ErrLimit), errors.Is(err, queue.ErrDiskFull), wire.EngineGone(err):
		return notTaken, cause
	case !toEngine:
	case errors.Is(err, queue.ErrUnauthorized):
		return notTaken, cause
	case errors.Is(err, queue.ErrForbidden) && strings.Contains(err.Error(), strconv.Quote(subject.PublishQueue(to))):
		return notTaken, cause // the right that is missing is on the queue, and not on this message's envelope
	case errors.Is(err, queue.ErrNoQueue):
		// A repeat of what the other engine has kept in dead-letter would be kept again.
		var receipt queue.Receipt
		if json.Unmarshal(answer.Data, &receipt) == nil && receipt.Outcome == queue.Diverted {
			return taken, cause
		}
		return notTaken, cause
	}
	return failed, cause
}

func judgeStreamAck(data []byte, to string) (verdict, error) {
	if bytes.HasPrefix(data, []byte(`{"stream":"`)) && bytes.Contains(data, []byte(`"seq":`)) && !bytes.Contains(data, []byte(`"error"`)) {
		return taken, nil // the usual form, which is not worth decoding
	}
	var ack struct {
		Stream string              `json:"stream"`
		Error  *jetstream.APIError `json:"error"`
	}
	switch err := json.Unmarshal(data, &ack); {
	case err != nil || ack.Error == nil && ack.Stream == "":
		return notTaken, fmt.Errorf("the answer from %q is not a stream's ack: use confirm reply for a responder", to)
	case ack.Error == nil:
		return taken, nil
	}
	cause := fmt.Errorf("the stream %.255q behind %q refused a message: %w", ack.Stream, to, ack.Error)
	// A stream that is full, or has no leader, says 503. A conflict is an earlier send that is still being stored.
	if code := ack.Error.Code; code >= http.StatusInternalServerError || code == http.StatusTooManyRequests || code == http.StatusConflict {
		return notTaken, cause
	}
	return failed, cause
}
