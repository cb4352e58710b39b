package core_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// storeToFuzz has pages, blocks, loans, groups, timers, shared bodies, books and a journal.
func storeToFuzz(f *testing.F) *store.Memory {
	kv := store.NewMemory()
	for _, journalFrom := range []int{0, 1} {
		c := core.Open(kv, store.NewMemory(), core.Options{MaxEdges: 8, JournalFrom: journalFrom}, 1, "fuzz")
		err := errors.Join(
			c.DeclareQueue("a", queue.Config{}), c.DeclareQueue("b", queue.Config{}), c.DeclareQueue("c", queue.Config{}),
			c.DeclareSelector(selector.Config{Name: "on", From: "a", Move: "b", Credit: 3}),
			c.DeclareSelector(selector.Config{Name: "tap", From: "a", Copy: "c"}),
		)
		_, consumeErr := c.Consume(&core.Session{}, "id", "b", edge.ConsumerConfig{Name: "worker", Credit: 1})
		if err := errors.Join(err, consumeErr); err != nil {
			f.Fatal(err)
		}
		p := &core.Publish{Queue: "a"}
		for i := range 6 {
			m := queue.Message{Body: make([]byte, i/5*3000), Group: []string{"", "g"}[i%2], Priority: journalFrom}
			p.Entries = append(p.Entries, core.Entry{Record: record.Append(nil, &m, "a", new([16]byte)), Timing: &core.Timing{TTL: time.Hour}})
		}
		if journalFrom > 0 { // so that the journal covers the pages of only one queue
			p.Queue = "c"
		}
		c.Publish(p)
		c.Work()
		c.Flush()
	}
	return kv
}

// Any stored value may be anything: reading it all ends, with a verdict or an error that blames the data.
func FuzzStoredValue(f *testing.F) {
	kv := storeToFuzz(f)
	var keys [][]byte
	_ = kv.Scan([]byte{0}, []byte{0xff}, func(key, value []byte) bool { // memory does not fail
		f.Add(uint8(len(keys)), bytes.Clone(value[:min(len(value), 500)]))
		f.Add(uint8(len(keys)), []byte("{}"))
		keys = append(keys, bytes.Clone(key))
		return true
	})
	f.Fuzz(func(t *testing.T, which uint8, value []byte) {
		changed, key := kv.Snapshot(), keys[int(which)%len(keys)]
		original, _ := changed.Get(key)
		_ = changed.Set(key, value)
		audit, err := core.Audit(changed, store.NewMemory(), func() error { return nil })
		if err != nil && (!errors.Is(err, queue.ErrStore) || strings.Contains(err.Error(), "internal error")) {
			t.Fatalf("with the key %q: %v", key, err)
		}
		if bytes.Equal(value, original) && !audit.Balanced {
			t.Fatalf("nothing has changed: %v, %v", audit.Problems, err)
		}
	})
}
