package wire

import (
	"errors"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
)

// Info answers VerbInfo.
type Info struct {
	Name         string `json:"name"`
	EngineID     string `json:"engine_id"`
	Version      string `json:"version"`
	MaxBodyBytes int    `json:"max_body_bytes"`
	// User is who the caller is, on an engine that has users.
	User string `json:"user,omitempty"`
}

// A SessionRequest opens a session, or asks whether the one in Resume goes on.
type SessionRequest struct {
	Protocol int       `json:"protocol"`
	Resume   SessionID `json:"resume,omitzero"`
}

// A SessionReply names the session, and the subject that takes its packets.
type SessionReply struct {
	Info
	Session SessionID `json:"session"`
	Subject string    `json:"subject"`
}

// An ApplyRequest is the body of VerbApply.
type ApplyRequest struct {
	graph.Definition
	graph.ApplyOptions
}

// A CreditRequest is the body of VerbCredit.
type CreditRequest struct {
	Credit *int `json:"credit"`
}

// A FetchRequest is the body of VerbFetch and VerbNext.
type FetchRequest struct {
	Wait  Duration `json:"wait,omitempty"`
	Count int      `json:"count,omitempty"`
}

// A BodyRequest is the body of VerbBody.
type BodyRequest struct {
	Tag    Tag `json:"tag"`
	Offset int `json:"offset"`
}

// Denied returns the NATS server's latest refusal on nc as a queue.ErrForbidden,
// if it names a subject that starts with one of the prefixes. The server does
// not answer a request that it denies, so this is the only trace of it.
func Denied(nc *nats.Conn, prefixes ...string) error {
	err := nc.LastError()
	if !errors.Is(err, nats.ErrPermissionViolation) {
		return nil
	}
	for _, prefix := range prefixes {
		if strings.Contains(err.Error(), `"`+prefix) {
			refusal := strings.TrimPrefix(err.Error(), nats.ErrPermissionViolation.Error()+": ")
			return queue.ErrForbidden.Withf("the NATS server says: %s; add that subject to the NATS user's permissions", refusal)
		}
	}
	return nil
}
