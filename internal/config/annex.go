package config

import (
	"bytes"
	"encoding/json"

	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/queue"
)

// An Annex is the part of a graph file that is the daemon's business and not
// the engine's. It is stored with the graph, so it holds no secret.
type Annex struct {
	Users []access.User `json:"users,omitempty"`
	NATS  NATS          `json:"nats,omitzero"`
	WSRM  WSRM          `json:"wsrm,omitzero"`
}

// DecodeAnnex reads the Annex of a definition that this package made. It refuses
// a setting that it does not know, since ignoring one could widen access.
func DecodeAnnex(data []byte) (Annex, error) {
	var a Annex
	if len(data) == 0 {
		return a, nil
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&a); err != nil {
		return Annex{}, queue.ErrInvalid.Withf("the users and bridges that come with the graph cannot be read (%v): apply a graph file with this version of qengine", err)
	}
	return a, access.CheckUsers(a.Users)
}
