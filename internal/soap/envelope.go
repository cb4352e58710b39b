package soap

import (
	"encoding/xml"
	"fmt"
	"math"
	"time"

	"github.com/google/uuid"
)

// MaxNumber is the highest message number that both versions of WS-RM allow.
const MaxNumber = math.MaxInt64

// Kind says what an envelope's Body holds. The protocol's kinds are the names of their elements.
type Kind string

// The kinds of Body.
const (
	Application       Kind = "" // the application's XML, or nothing
	Create            Kind = "CreateSequence"
	CreateResponse    Kind = "CreateSequenceResponse"
	Close             Kind = "CloseSequence"
	CloseResponse     Kind = "CloseSequenceResponse"
	Terminate         Kind = "TerminateSequence"
	TerminateResponse Kind = "TerminateSequenceResponse"
)

// Envelope is one SOAP message.
type Envelope struct {
	Dialect

	Action    string
	MessageID string
	RelatesTo string
	To        Endpoint
	ReplyTo   *Endpoint

	Sequence     *Sequence
	Acks         []Ack
	AckRequested []string // sequence identifiers

	// Headers holds the application's header blocks, each as one line of XML that stands alone.
	Headers []string
	// Mandatory names those of Headers that this node must understand. It is only read.
	Mandatory []xml.Name

	// FromGSOAP says that the sender shows gSOAP's marks. It is only read.
	FromGSOAP bool
	// Sender is who the transport says sent it. It is neither read nor written.
	Sender string
	Trace  Trace

	Kind    Kind
	Control Control // the Body, unless Kind is Application
	// Body is the content of an Application Body, as UTF-8 XML that stands alone.
	Body []byte
	// Fault is set when the Body is a fault. It is written only if Body is empty.
	Fault *Fault
}

// Endpoint is a WS-Addressing endpoint reference.
type Endpoint struct {
	Address string
	// Parameters are the header blocks that every message to the endpoint must carry.
	Parameters []string `json:",omitempty"`
}

// Anonymous reports whether the endpoint is absent or the back channel.
func (e *Endpoint) Anonymous() bool { return e == nil || IsAnonymous(e.Address) }

// Sequence is the header that numbers a message.
type Sequence struct {
	ID     string
	Number uint64
	Last   bool // WS-RM 1.0 only
}

// Ack is a SequenceAcknowledgement.
type Ack struct {
	ID     string
	Ranges Ranges
	Nacks  []uint64 // only read
	Final  bool     // WS-RM 1.1 only
	// Buffer is the value of BufferRemaining, or NoBuffer.
	Buffer int
}

// NoBuffer is the Buffer of an acknowledgement without BufferRemaining.
const NoBuffer = -1

// Control is the content of a message that creates, closes or terminates a sequence.
type Control struct {
	ID         string
	LastNumber uint64        // 0 when absent
	Expires    time.Duration // 0 means never
	Incomplete string        // IncompleteSequenceBehavior
	AcksTo     *Endpoint     // of Create, or of the Accept in CreateResponse
	Offer      *Offer
}

// Offer is a sequence offered for replies.
type Offer struct {
	ID       string
	Endpoint *Endpoint // WS-RM 1.1 only
}

// AckFor returns the envelope's acknowledgement of a sequence, or nil.
func (e *Envelope) AckFor(id string) *Ack {
	for i := range e.Acks {
		if e.Acks[i].ID == id {
			return &e.Acks[i]
		}
	}
	return nil
}

// IsEmptyLast reports whether the envelope only marks the end of a WS-RM 1.0 sequence.
func (e *Envelope) IsEmptyLast() bool {
	if e.Sequence == nil {
		return false
	}
	if e.Action == RM10.Action("LastMessage") {
		return true
	}
	return e.Sequence.Last && len(e.Body) == 0 && e.Action == ""
}

// DerivedID returns a MessageID that is the same in every send of one numbered message.
func DerivedID(sequence string, number uint64) string {
	return uuid.NewSHA1(uuid.NameSpaceURL, fmt.Appendf(nil, "%s#%d", sequence, number)).URN()
}
