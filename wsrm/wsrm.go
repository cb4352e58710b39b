// Package wsrm joins an engine to partners that speak WS-ReliableMessaging,
// such as WCF, CXF and SAP.
//
// A [Destination] is an HTTP handler that puts what partners send into a
// queue. Each of its sequences is a producer, and BufferRemaining is that
// producer's credit: it rises when a consumer pays, however many queues away.
// A [Source] sends a queue to a partner. Its sequence is a consumer, which the
// partner's acknowledgements pay.
//
// Both speak WS-RM 1.0 and 1.1/1.2, SOAP 1.1 and 1.2, and WS-Addressing 2004/08
// and 2005/08. Both commit their state with the messages, and resume after a crash.
package wsrm

import (
	"time"

	"github.com/queuegraph/qengine/queue"
)

// The headers of a message that came from SOAP or goes to it. The message's
// body is the content of the SOAP Body, as UTF-8 XML that stands alone.
// The W3C headers traceparent and tracestate pass between a message and HTTP.
const (
	// HeaderAction is the SOAP action. It overrides a source's Action.
	HeaderAction = "Soap-Action"
	// HeaderBlock has one value for each of the application's header blocks.
	HeaderBlock = "Soap-Header"
	// HeaderMessageID is the WS-Addressing MessageID that a message came with.
	HeaderMessageID = "Soap-Message-Id"
	// HeaderSequence and HeaderNumber say where in which sequence a message came.
	HeaderSequence = "Wsrm-Sequence"
	HeaderNumber   = "Wsrm-Number"
	// HeaderRequestID, on a reply that a source publishes, is the ID of the message that it answers.
	HeaderRequestID = "Wsrm-Request-Id"
	// HeaderFault is the code and reason of a reply that is a SOAP fault.
	HeaderFault = "Soap-Fault"
)

// MaxWindow is the greatest window of both roles, in messages. It is WCF's.
const MaxWindow = 4096

const (
	defaultWindow     = 8
	defaultInactivity = 10 * time.Minute
	// prefix starts the names of the adapter's producers and consumers, and is their kind in stats.
	prefix = "wsrm"
	// owner labels them. No user of a daemon can have this name.
	owner = "adapter:wsrm"
	// maxNameBytes leaves room in an edge's name for what the adapter adds.
	maxNameBytes = 160
)

// mistakes gathers what is wrong with a configuration.
type mistakes []error

func (m *mistakes) add(wrong bool, format string, args ...any) {
	if wrong {
		*m = append(*m, queue.ErrInvalid.Withf(format, args...))
	}
}

func (m *mistakes) checkEdge(name, queueName string, window int) {
	m.add(queueName == "", "queue is missing: name the queue at this end")
	for _, n := range []string{name, queueName} {
		if n != "" {
			*m = append(*m, queue.CheckName(n))
		}
	}
	m.add(len(name) > maxNameBytes || name == "" && len(queueName) > maxNameBytes, "name is too long: give one of at most %d bytes", maxNameBytes)
	m.add(window < 0 || window > MaxWindow, "window %d is not valid: use 1 to %d", window, MaxWindow)
}

func (m *mistakes) checkDuration(field string, d time.Duration) {
	m.add(d != 0 && (d < time.Millisecond || d > queue.MaxDuration), "%s %s is not valid: use 1ms to 10 years", field, d)
}

// requestLimit is how large an envelope may be whose body has to fit a message, even in UTF-16.
func requestLimit(maxBodyBytes int) int { return 2*maxBodyBytes + 64<<10 }
