package formats

import (
	"archive/zip"
	"context"
	"fmt"
	"os"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/wsrm"
)

func folderOf(version int) string { return fmt.Sprintf("testdata/format%d.zip", version) }

func TestEveryReleasedFormatOpensAndDrains(t *testing.T) {
	for version := 1; version <= store.FormatVersion; version++ {
		archive, err := zip.OpenReader(folderOf(version))
		if err != nil {
			t.Fatalf("%v: store one with go test ./internal/formats -record", err)
		}
		defer archive.Close()
		dir := t.TempDir()
		rig{T: t}.check(os.CopyFS(dir, archive))
		drain(t, dir)
	}
}

func equal[T any](r rig, what string, got, want T) {
	r.Helper()
	if !reflect.DeepEqual(got, want) {
		r.Errorf("%s: got %.200v, want %.200v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// take acks all that a consumer gets within a second, which must have the given bodies.
func (r rig) take(c *edge.Consumer, bodies ...string) (taken []*edge.Delivery) {
	r.Helper()
	ctx, cancel := context.WithTimeout(r.Context(), time.Second)
	defer cancel()
	var got []string
	for d, err := c.Next(ctx); err == nil; d, err = c.Next(ctx) {
		taken, got = append(taken, d), append(got, string(d.Body))
		r.check(d.Ack())
	}
	r.check(c.Close())
	if equal(r, "the messages in "+c.Queue(), got, bodies); r.Failed() {
		r.FailNow()
	}
	return taken
}

func (r rig) takeFrom(name string, bodies ...string) []*edge.Delivery {
	r.Helper()
	return r.take(r.consume(name, edge.ConsumerConfig{Credit: 1}), bodies...)
}

func (r rig) audit() {
	r.Helper()
	audit, err := r.e.Audit(r.Context())
	r.check(err)
	equal(r, "the audit's problems", audit.Problems, []string{})
}

func drain(t *testing.T, dir string) {
	synctest.Test(t, func(t *testing.T) {
		<-time.After(time.Minute) // from when it was filled
		r := open(t, dir)
		r.audit()
		r.checkGraph()
		r.drainSequence()
		r.drainOrders()
		r.drainEdges()
		for i := range wideQueues {
			r.takeFrom(fmt.Sprint("wide", i), "to all")
		}
		r.takeFrom("fleeting")
		r.drainTimers()

		r.audit()
		stats, err := r.e.Stats(t.Context())
		r.check(err)
		for name, q := range stats.Queues {
			equal(r, "what is left in "+name, q.Waiting+q.Outstanding, 0)
		}
	})
}

func (r rig) checkGraph() {
	definition, err := r.e.Graph(r.Context())
	r.check(err)
	equal(r, "the settings of orders", definition.Queues["orders"], queue.Config{History: 10, DedupeWindow: time.Hour})
	pack, err := r.e.Selector(r.Context(), "pack")
	r.check(err)
	equal(r, "the selector pack", fmt.Sprintln(pack.Match, pack.Filter, pack.Move, pack.Credit), "orders.> headers.region != \"moon\" packing 100\n")
	annex, err := config.DecodeAnnex(definition.Annex)
	r.check(err)
	equal(r, "the annex", fmt.Sprintln(annex.Users[0].Name, annex.NATS.In[0].Subject, annex.WSRM.Destinations[0].Path), "shop shop.> /rm\n")
}

func (r rig) drainSequence() {
	r.runSequence("")
	taken := r.takeFrom("soap-in", "<m>1</m>", "<m>2</m>", "<m>3</m>")
	equal(r, "the sequence across the gap", taken[1].Headers.Get(wsrm.HeaderSequence), taken[0].Headers.Get(wsrm.HeaderSequence))
}

func (r rig) drainOrders() {
	equal(r, "an id that was used", r.publish("orders", "again", queue.Message{ID: "order-1", Address: "orders.eu"}), queue.Duplicate)
	history, err := r.e.Peek(r.Context(), "orders", queue.PeekOptions{History: true})
	r.check(err)
	equal(r, "the oldest in history", string(history.Entries[0].Body), "processed")

	taken := r.take(r.consume("shipping", edge.ConsumerConfig{Name: "worker", Credit: 1}), "urgent", "first of group", largeBody, "second of group")
	equal(r, "a bounced address", taken[0].Address, "shop.7")
	equal(r, "a repeated header", taken[0].Headers["Region"], []string{"eu", "north"})
	equal(r, "a given id", taken[1].ID, "order-1")
	r.takeFrom("audit", largeBody)
	taken = r.takeFrom("failed", "dead", "parked")
	equal(r, "a parked exception's detail", taken[1].Headers.Get(deadletter.HeaderDetail), "no such hat")
}

func (r rig) drainEdges() {
	producer, err := r.e.Produce(r.Context(), "held", edge.ProducerConfig{Name: "feed", Credit: 5})
	r.check(err)
	account, _ := producer.Account()
	equal(r, "what the producer is owed", account.Outstanding, 1)
	state, err := producer.State(r.Context())
	r.check(err)
	equal(r, "the producer's state", string(state["offset"]), "41")

	holder := r.consume("held", edge.ConsumerConfig{Name: "holder", Hold: true})
	state, err = holder.State(r.Context())
	r.check(err)
	equal(r, "the consumer's state", string(state["cursor"]), "42")
	equal(r, "a held delivery's tag", r.take(holder, "in hand")[0].Tag, 1)
	r.check(producer.WaitUntilPaid(r.Context()))
}

func (r rig) drainTimers() {
	r.takeFrom("timed")
	<-time.After(40 * time.Minute)
	equal(r, "the attempt of a retry", r.take(r.consume("shipping", edge.ConsumerConfig{Name: "worker"}), "retried")[0].Attempt, 2)
	r.takeFrom("timed", "delayed")
	equal(r, "the reason", r.takeFrom("audit", "mortal")[0].Headers.Get(deadletter.HeaderReason), "expired")
}
