package core

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/internal/record"
)

// MaxInlineBody is the largest body that lies in a page. A larger one has a key
// of its own, which copies, history and arrival hops share.
const MaxInlineBody = 2 << 10

// A content is a record together with the space that holds its blob, if it has one.
type content struct {
	rec  record.Record
	home *space
}

// body returns the message's body. It is the caller's own only if it was in a blob.
func (m content) body() []byte {
	if !m.rec.Has(record.InBlob) {
		return m.rec.Payload()
	}
	body := m.home.get(makeKey(keyBlob, m.rec.Blob()))
	if body == nil {
		damaged("the body of message %s is missing", m.rec.ID())
	}
	return body
}

// takeBody is body for a blob. The first to ask for a fresh one gets it without a read or a copy.
func (m content) takeBody() []byte {
	if body, fresh := m.home.freshBlobs[m.rec.Blob()]; fresh {
		delete(m.home.freshBlobs, m.rec.Blob())
		return body
	}
	return m.body()
}

// store gives the new slot r its record, and returns the content as stored.
func (c *Core) store(r ref, m content) content {
	home := r.queue().space
	switch {
	case m.rec.Has(record.InBlob) && m.home == home:
		home.shareBlob(m.rec.Blob(), 1)
	case m.rec.Has(record.InBlob) || len(m.rec.Payload()) > MaxInlineBody:
		blob, body := c.newID(), m.body()
		home.set(makeKey(keyBlob, blob), body)
		if home.freshBlobs == nil {
			home.freshBlobs = map[uint64][]byte{}
		}
		home.freshBlobs[blob] = body[:len(body):len(body)]
		m.rec = m.rec.WithBlob(blob)
	}
	if m.rec.Has(record.InBlob) {
		r.flags |= inBlob
	}
	c.putRecord(r, m.rec)
	return content{c.ownRecord(r), home}
}

// shareBlob changes a blob's share count. No blob is deleted before the next
// flush, so a message may leave one queue before it enters the next.
func (s *space) shareBlob(blob uint64, change int64) {
	if s.blobShares == nil {
		s.blobShares = map[uint64]int64{}
	}
	s.blobShares[blob] += change
}

func (s *space) storedShares(blob uint64) int64 {
	if s.sharesBlobs {
		if value := fields(s.get(makeKey(keyBlobShares, blob))); value != nil {
			return value.int()
		}
	}
	return 1
}

func (s *space) flushBlobs() {
	clear(s.freshBlobs)
	if len(s.blobShares) == 0 {
		return
	}
	for _, blob := range slices.Sorted(maps.Keys(s.blobShares)) {
		change := s.blobShares[blob]
		if change == 0 {
			continue
		}
		before := s.storedShares(blob)
		switch after := before + change; {
		case after > 1:
			s.sharesBlobs = true
			s.set(makeKey(keyBlobShares, blob), binary.AppendVarint(nil, after))
		case before > 1:
			s.delete(makeKey(keyBlobShares, blob))
		}
		if before+change == 0 {
			s.delete(makeKey(keyBlob, blob))
		}
	}
	clear(s.blobShares)
}
