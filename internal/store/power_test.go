package store_test

import (
	"slices"
	"testing"
	"time"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/sim"
	"github.com/queuegraph/qengine/queue"
)

func TestPowerFailsAfterEachConfirmedPublish(t *testing.T) {
	disk := sim.NewDisk()
	r := open(t, disk)
	for i := range 12 {
		ok(t, r.publish(body(i, []int{1, 3000, 300_000}[i%3])))
		r, disk = r.crash(disk, i%2*50)
		r.holds(i + 1)
	}
}

func TestPositionsGoOnAfterADrainedQueueCrashes(t *testing.T) {
	disk := sim.NewDisk()
	r, last := open(t, disk), queue.Position(0)
	for i := range 3 {
		ok(t, r.publish(body(i, 1)))
		d := r.next(r.consume(engine.ConsumerConfig{}))
		if string(d.Body) != string(body(i, 1)) || d.Position <= last {
			t.Fatalf("round %d got %q at position %d, after %d", i, d.Body, d.Position, last)
		}
		last = d.Position
		ok(t, d.ConfirmAck(r.ctx))
		r, disk = r.crash(disk, 0)
	}
}

func TestCrashReturnsTheUnpaidAndKeepsTheDueTime(t *testing.T) {
	disk := sim.NewDisk()
	r := open(t, disk)
	ok(t, r.publish([]byte("unpaid")))
	_, err := r.Publish(r.ctx, "jobs", queue.Message{Body: []byte("delayed"), Delay: time.Hour})
	ok(t, err)
	r.next(r.consume(engine.ConsumerConfig{}))
	before, err := r.entries("jobs")
	ok(t, err)

	r, _ = r.crash(disk, 0)
	if d := r.next(r.consume(engine.ConsumerConfig{})); string(d.Body) != "unpaid" || d.Attempt != 2 {
		t.Errorf("got %q at attempt %d", d.Body, d.Attempt)
	}
	after, err := r.entries("jobs")
	ok(t, err)
	if e := after[1]; e.State != queue.Delayed || !e.Due.Equal(before[1].Due) {
		t.Errorf("the delayed message is %s until %s, and was due at %s", e.State, e.Due, before[1].Due)
	}
}

func TestAttemptsRunOutWithACrashAtEachStep(t *testing.T) {
	for changes, finished := 0, false; !finished; changes++ {
		disk := sim.NewDisk()
		r := open(t, disk)
		ok(t, r.DeclareQueue(r.ctx, "jobs", queue.Config{MaxAttempts: 3, Backoff: queue.Off}))
		ok(t, r.publish([]byte("poison")))
		disk.CutPowerAfter(changes, changes%3*50)
		finished = releaseUntilDead(r) == nil

		r, _ = r.crash(disk, 0)
		waiting, err := r.contents("jobs")
		ok(t, err)
		dead, err := r.contents(queue.DeadLetter)
		ok(t, err)
		if !slices.Equal(append(waiting, dead...), []string{"poison"}) || finished && len(dead) == 0 {
			t.Fatalf("after %d changes to the disk, jobs holds %q and dead-letter %q", changes, waiting, dead)
		}
		ok(t, releaseUntilDead(r))
		letters, err := r.entries(queue.DeadLetter)
		ok(t, err)
		if h := letters[0].Headers; len(letters) != 1 || h.Get(deadletter.HeaderReason) != string(deadletter.MaxAttempts) || h.Get(deadletter.HeaderAttempts) != "3" {
			t.Fatalf("after %d changes to the disk, the dead letters are %+v", changes, letters)
		}
		ok(t, r.Close())
	}
}

func releaseUntilDead(r *rig) error {
	c, err := r.Consume(r.ctx, "jobs", engine.ConsumerConfig{})
	for err == nil {
		var waiting []string
		if waiting, err = r.contents("jobs"); len(waiting) == 0 {
			break
		}
		var d *engine.Delivery
		if d, err = c.Next(r.ctx); err == nil {
			err = d.Release()
		}
	}
	return err
}
