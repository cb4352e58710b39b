package core_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
)

type countedReads struct {
	*store.Memory
	reads int
}

func (kv *countedReads) Get(key []byte) ([]byte, error) {
	kv.reads++
	return kv.Memory.Get(key)
}

func (kv *countedReads) Scan(from, to []byte, f func(key, value []byte) bool) error {
	kv.reads++
	return kv.Memory.Scan(from, to, f)
}

func TestAMessageForAFreeSelectorPassesABacklogWithNoRescan(t *testing.T) {
	const batches, batchSize = 100, 1000
	var delivered []string
	r := newRig(t, core.Options{}, func(effects core.Effects) {
		for _, box := range effects.Outboxes {
			for _, d := range box.Deliveries {
				delivered = append(delivered, d.Record.Address())
			}
		}
	})
	kv := &countedReads{Memory: r.durable}
	r.Core = core.Open(kv, r.volatile, r.options, r.unixNanos(), "")
	r.must(r.DeclareQueue("jobs", queue.Config{}))
	for _, address := range []string{"busy", "free"} {
		_, err := r.Consume(new(core.Session), address, "jobs", edge.ConsumerConfig{Match: address, Credit: 1})
		r.must(err)
	}
	publish := func(address string, count int) {
		p := &core.Publish{Queue: "jobs"}
		for range count {
			p.Entries = append(p.Entries, r.entry("jobs", queue.Message{Address: address}))
		}
		r.Publish(p)
		r.rest()
	}
	for range batches {
		publish("busy", batchSize)
	}
	kv.reads = 0
	publish("free", 1)
	if got := strings.Join(delivered, " "); got != "busy free" || kv.reads > 4 {
		t.Fatalf("the deliveries are %q, after %d reads of the store", got, kv.reads)
	}
}

// TestScatteredRetriesKeepTheirOrder has more separate messages come back than a to-do list has ranges.
func TestScatteredRetriesKeepTheirOrder(t *testing.T) {
	var odd, even []string
	for i := 1; i < 3000; i += 2 {
		odd, even = append(odd, fmt.Sprint("m", i)), append(even, fmt.Sprint("m", i+1))
	}
	s := newScript(t, core.Options{})
	s.run("queue jobs\nconsume jobs as ann credit=3000\npublish jobs m1..3000\ncredit ann 0")
	s.run("ack ann " + strings.Join(even, " "))
	s.run("return ann " + strings.Join(odd, " "))
	if got, want := s.run("credit ann 3000"), "ann <- "+strings.Join(odd, " "); got != want {
		t.Fatalf("got\n%s\nwant\n%s", got, want)
	}
}

func TestAnAuditFindsWhatTheStoreHasLost(t *testing.T) {
	for kind, want := range map[byte]string{'p': "the books say", 'b': "its body is missing", 'd': "its record is missing"} {
		s := newScript(t, core.Options{})
		s.run("queue jobs\npublish jobs a size=5000")
		s.must(s.durable.DeleteRange([]byte{kind}, []byte{kind + 1}))
		report, err := core.Audit(s.durable, s.volatile, func() error { return nil })
		if err != nil || report.Balanced || !strings.Contains(strings.Join(report.Problems, "\n"), want) {
			t.Errorf("without the keys %c the audit says %+v, %v: want %q", kind, report, err, want)
		}
	}
}
