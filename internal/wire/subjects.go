package wire

import (
	"strings"

	"github.com/queuegraph/qengine/queue"
)

// DefaultName is the first token of an engine's subjects, unless it has another name.
const DefaultName = "qengine"

// The verbs of the NATS API, beside those that settle. A subject is the
// engine's name, a verb and, for most, the name or id that it acts on.
const (
	VerbPublish = "pub"
	VerbConsume = "consume"
	VerbFetch   = "fetch"
	VerbNext    = "next"
	VerbBody    = "body"
	VerbClose   = "close"

	VerbInfo           = "info"
	VerbStats          = "stats"
	VerbAudit          = "audit"
	VerbGraph          = "graph"
	VerbApply          = "apply"
	VerbPeek           = "peek"
	VerbRedrive        = "redrive"
	VerbPutQueue       = "queue.put"
	VerbGetQueue       = "queue.get"
	VerbDeleteQueue    = "queue.delete"
	VerbPutSelector    = "selector.put"
	VerbGetSelector    = "selector.get"
	VerbDeleteSelector = "selector.delete"
	VerbCredit         = "selector.credit"
	VerbPause          = "selector.pause"
	VerbResume         = "selector.resume"
	VerbDeleteProducer = "producer.delete"

	// VerbSession opens the Go client's session, whose packets go to VerbStream.
	VerbSession = "session"
	VerbStream  = "stream"
)

// MaxPayload returns the max_payload with which a NATS server carries, in one
// piece, any message of an engine with the given limit on bodies.
func MaxPayload(maxBodyBytes int) int { return maxBodyBytes + queue.MaxEnvelopeBytes + 16<<10 }

// CheckEngineName reports why name cannot be the first token of an engine's subjects.
func CheckEngineName(name string) error {
	if queue.CheckName(name) != nil || strings.Contains(name, ".") || strings.HasPrefix(name, "_") {
		return queue.ErrInvalid.Withf("%.60q cannot name an engine: use one token of letters, digits, _ and -, that does not start with _", name)
	}
	return nil
}
