package graph_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A scene is a real engine, in simulated time.
type scene struct {
	*engine.Engine
	t   *testing.T
	ctx context.Context
}

type queues = map[string]queue.Config

func play(t *testing.T, declared queues, selectors []selector.Config, act func(s scene)) {
	synctest.Test(t, func(t *testing.T) { act(open(t, "", engine.Options{InMemory: true}, declared, selectors)) })
}

func open(t *testing.T, dir string, options engine.Options, declared queues, selectors []selector.Config) scene {
	e, err := engine.Open(dir, options)
	if err != nil {
		t.Fatal(err)
	}
	s := scene{e, t, t.Context()}
	t.Cleanup(func() { s.must(e.Close()) })
	_, err = e.Apply(s.ctx, graph.Definition{Queues: declared, Selectors: selectors}, graph.ApplyOptions{})
	s.must(err)
	return s
}

func (s scene) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s scene) publish(name string, count int, m queue.Message) {
	s.t.Helper()
	_, err := s.PublishBatch(s.ctx, name, slices.Repeat([]queue.Message{m}, count))
	s.must(err)
}

func (s scene) consume(name string, config edge.ConsumerConfig) *edge.Consumer {
	s.t.Helper()
	c, err := s.Consume(s.ctx, name, config)
	s.must(err)
	return c
}

func (s scene) next(c *edge.Consumer) *edge.Delivery {
	s.t.Helper()
	d, err := c.Next(s.ctx)
	s.must(err)
	return d
}

func (s scene) why(name string) graph.Explanation {
	s.t.Helper()
	synctest.Wait()
	e, err := s.Why(s.ctx, name)
	s.must(err)
	return e
}

func (s scene) whyMessage(name, id string) graph.Explanation {
	s.t.Helper()
	synctest.Wait()
	e, err := s.WhyMessage(s.ctx, name, id)
	s.must(err)
	return e
}

// expect checks the sentences, and a line for each finding: its cause, a ! if
// it is stuck, the selectors on its path, where it is, and its first command.
func (s scene) expect(e graph.Explanation, text string, findings ...string) {
	s.t.Helper()
	if e.String() != text {
		s.t.Errorf("it says\n  %s\nand not\n  %s", e, text)
	}
	if got := outline(e.Findings); !slices.Equal(got, findings) {
		s.t.Errorf("it finds\n  %s\nand not\n  %s", strings.Join(got, "\n  "), strings.Join(findings, "\n  "))
	}
}

func outline(findings []graph.Finding) []string {
	var lines []string
	for _, f := range findings {
		line := string(f.Cause) + map[bool]string{true: "!"}[f.Stuck] + " "
		for _, hop := range f.Path {
			line += hop.Selector + ">"
		}
		line += strings.TrimSuffix(f.Queue+"/"+f.Selector+f.Producer, "/")
		if i := slices.IndexFunc(f.Fixes, func(fix graph.Fix) bool { return fix.Command != "" }); i >= 0 {
			line += ": " + f.Fixes[i].Command
		}
		lines = append(lines, line)
	}
	return lines
}

var (
	shop  = queues{"orders": {}, "packing": {}}
	jobs  = queues{"jobs": {}}
	plain = queue.Message{}
)

func pack(c selector.Config) []selector.Config {
	c.Name, c.From, c.Move = "pack", "orders", "packing"
	return []selector.Config{c}
}

func TestWhyNoConsumer(t *testing.T) {
	play(t, shop, pack(selector.Config{Credit: 32}), func(s scene) {
		s.expect(s.why("orders"), "orders is empty.")
		s.publish("orders", 10_000, plain)
		s.expect(s.why("orders"),
			"orders has 9,968 waiting. Its selector pack has lent all 32 credits to packing. packing has no consumer.",
			"no-consumer! pack>packing: qengine sub packing")
	})
}

func TestWhyOnlyCopies(t *testing.T) {
	play(t, shop, []selector.Config{{Name: "tap", From: "orders", Copy: "packing"}}, func(s scene) {
		s.publish("orders", 1, plain)
		s.expect(s.why("orders"),
			"orders has 1 waiting. orders has no consumer. It is only copied from, and a copy leaves the message where it is.",
			"no-consumer! orders: qengine sub orders")
	})
}

func TestWhyNamedConsumerIsAway(t *testing.T) {
	play(t, jobs, nil, func(s scene) {
		s.must(s.consume("jobs", edge.ConsumerConfig{Name: "ann", Match: "jobs.>"}).Close())
		s.publish("jobs", 2, queue.Message{Address: "jobs.eu"})
		time.Sleep(90 * time.Second)
		s.expect(s.why("jobs"),
			"jobs has 2 waiting. Its consumer ann is not attached, and was last seen 1m30s ago.",
			"no-consumer! jobs/ann: qengine sub jobs --name ann --match 'jobs.>'")
	})
}

func TestWhySlowConsumer(t *testing.T) {
	play(t, jobs, nil, func(s scene) {
		c := s.consume("jobs", edge.ConsumerConfig{Name: "ann", Credit: 2})
		s.publish("jobs", 5, plain)
		d := s.next(c)
		time.Sleep(12 * time.Second)
		s.must(d.Ack())
		s.expect(s.why("jobs"),
			"jobs has 2 waiting. Its consumer ann has 2 deliveries in hand, which is all its credit, the oldest for 12s. It sets the pace.",
			"slow-consumer jobs/ann: qengine selector credit ann 4")
	})
}

func TestWhyNamesAWorkerThatVanishedWithAllItsCredit(t *testing.T) {
	play(t, shop, pack(selector.Config{Credit: 4}), func(s scene) {
		c := s.consume("packing", edge.ConsumerConfig{Name: "bob", Credit: 1, Lease: time.Minute})
		s.publish("orders", 9, plain)
		s.next(c)
		time.Sleep(20 * time.Second)
		s.expect(s.why("orders"),
			"orders has 5 waiting. Its selector pack has lent all 4 credits to packing. "+
				"packing's consumer bob has 1 delivery in hand, which is all its credit, for 20s. It has been silent for 20s.",
			"silent-consumer! pack>packing/bob: qengine peek packing --lent")
	})
}

func TestWhyFlowing(t *testing.T) {
	play(t, jobs, nil, func(s scene) {
		s.consume("jobs", edge.ConsumerConfig{Name: "ann"})
		time.Sleep(time.Hour) // having had nothing to do is not silence
		s.publish("jobs", 1, plain)
		s.expect(s.why("jobs"), "jobs has nothing waiting and 1 outstanding. Its consumer ann has 1 delivery in hand, for 0ms.", "flowing jobs/ann")
	})
}

func TestWhyPaused(t *testing.T) {
	play(t, shop, pack(selector.Config{Match: "orders", Paused: true}), func(s scene) {
		s.publish("orders", 3, plain)
		s.expect(s.why("orders"), "orders has 3 waiting. Its selector pack is paused.", "paused! orders/pack: qengine selector resume pack")
		s.expect(s.why("packing"), "packing is empty. orders' selector pack is paused.", "paused! orders/pack: qengine selector resume pack")
	})
}

func TestWhyNoCredit(t *testing.T) {
	play(t, shop, pack(selector.Config{Credit: credit.None}), func(s scene) {
		s.publish("orders", 3, plain)
		s.expect(s.why("orders"), "orders has 3 waiting. Its selector pack has a credit of 0, so it is lent nothing.",
			"no-credit! orders/pack: qengine selector credit pack 1024")
	})
}

func TestWhyTargetFull(t *testing.T) {
	play(t, queues{"orders": {}, "packing": {Limit: 2}}, pack(selector.Config{Pay: selector.PayOnArrival}), func(s scene) {
		s.publish("orders", 5, plain)
		s.expect(s.why("orders"),
			"orders has 3 waiting. Its selector pack waits for room in packing. packing is full, at its limit of 2 messages. packing has no consumer.",
			"target-full! pack>packing: qengine queue update packing --limit 4",
			"no-consumer! pack>packing: qengine sub packing")
	})
}

func TestWhyRingOfFullQueues(t *testing.T) {
	play(t, queues{"a": {Limit: 1}, "b": {Limit: 1}}, nil, func(s scene) {
		s.publish("a", 1, queue.Message{Address: "b"})
		s.publish("b", 1, queue.Message{Address: "a"})
		s.must(s.DeclareSelector(s.ctx, selector.Config{Name: "ab", From: "a", Move: selector.ByAddress}))
		s.must(s.DeclareSelector(s.ctx, selector.Config{Name: "ba", From: "b", Move: selector.ByAddress}))
		s.expect(s.why("a"),
			"a has 1 waiting. It is full, at its limit of 1 message. Its selector ab waits for room in b. b is full, at its limit of 1 message. "+
				"b's selector ba waits for room in a. These queues wait for each other in a ring, so none can make room: a -> b -> a.",
			"target-full! ab>b: qengine queue update b --limit 2",
			"ring! ab>ba>a: qengine queue update a --limit 2")
	})
}

func TestWhyTargetMissing(t *testing.T) {
	play(t, queues{"orders": {}, "packing": {SelfDestruct: true}}, pack(selector.Config{}), func(s scene) {
		s.must(s.consume("packing", edge.ConsumerConfig{}).Close())
		s.publish("orders", 1, plain)
		s.expect(s.why("orders"), "orders has 1 waiting. Its selector pack leads to packing, which does not exist now.",
			"target-missing! orders/pack: qengine queue declare packing")
	})
}

func TestWhyNothingMatches(t *testing.T) {
	play(t, queues{"orders": {Unmatched: queue.Hold}, "packing": {}}, pack(selector.Config{Match: "orders.eu"}), func(s scene) {
		s.publish("orders", 2, queue.Message{Address: "orders.us"})
		s.expect(s.why("orders"), "orders has 2 waiting. No selector matches the 2 ready messages in orders: pack wants the address orders.eu.",
			"no-match! orders: qengine peek orders")
	})
}

func TestWhyFilterFails(t *testing.T) {
	play(t, queues{"orders": {Unmatched: queue.Hold}, "packing": {}}, pack(selector.Config{Filter: "body.total > 5"}), func(s scene) {
		s.publish("orders", 1, queue.Message{ID: "o1", Body: []byte("not JSON")})
		for _, e := range []graph.Explanation{s.why("orders"), s.whyMessage("orders", "o1")} {
			want := []string{"filter-fails! orders/pack: qengine selector update pack --filter EXPRESSION", "no-match! orders: qengine peek orders"}
			if got := outline(e.Findings); !slices.Equal(got, want) || !strings.Contains(e.String(), "has the filter `body.total > 5`, which") || !strings.Contains(e.String(), "JSON") {
				t.Errorf("%s\n%q", e, got)
			}
		}
	})
}

func TestWhyRetrying(t *testing.T) {
	play(t, jobs, nil, func(s scene) {
		c := s.consume("jobs", edge.ConsumerConfig{})
		s.publish("jobs", 1, queue.Message{ID: "j1"})
		s.must(s.next(c).ReleaseAfter(time.Minute))
		s.expect(s.why("jobs"),
			"jobs has 1 waiting. jobs has 1 message waiting for a retry after a failed attempt (backoff from 1s to 5m, a dead letter after 10 attempts).",
			"retrying jobs: qengine peek jobs")
		s.expect(s.whyMessage("jobs", "j1"),
			"Message j1 is waiting in jobs. It was published 0ms ago, and has had 1 failed attempt. Nobody is owed for it. "+
				"Its next attempt is due in 1m (backoff from 1s to 5m, a dead letter after 10 attempts).",
			"retrying jobs")
	})
}

func TestWhyDelayed(t *testing.T) {
	play(t, jobs, nil, func(s scene) {
		s.publish("jobs", 1, queue.Message{ID: "j1", Delay: time.Hour, TTL: 3 * time.Hour})
		s.expect(s.why("jobs"), "jobs has 1 waiting. jobs has 1 message published with a delay that has not passed.", "delayed jobs: qengine peek jobs")
		time.Sleep(time.Minute)
		s.expect(s.whyMessage("jobs", "j1"),
			"Message j1 is waiting in jobs. It was published 1m ago. It expires in 2h59m. Nobody is owed for it. It was published with a delay, and is due in 59m.",
			"delayed jobs")
	})
}

func TestWhyStuckGroup(t *testing.T) {
	play(t, shop, pack(selector.Config{}), func(s scene) {
		s.publish("orders", 2, queue.Message{Group: "ann"})
		s.publish("orders", 1, queue.Message{Group: "ann", ID: "third"})
		s.expect(s.why("orders"),
			"orders has 2 waiting. Its selector pack has lent 1 of its 1,024 credits to packing. packing has no consumer. "+
				"orders has 2 messages waiting until an earlier one of the same group is paid for.",
			"no-consumer! pack>packing: qengine sub packing",
			"group orders: qengine peek orders --lent")
		s.expect(s.whyMessage("orders", "third"),
			"Message third is waiting in orders. It was published 0ms ago. Nobody is owed for it. It waits until the earlier messages of its group ann are paid for.",
			"group orders: qengine peek orders --lent")
	})
}

func TestWhyParkedExceptions(t *testing.T) {
	poison := []selector.Config{{Name: "poison", From: "jobs", When: selector.DeadLetter, Move: "failed"}}
	play(t, queues{"jobs": {}, "failed": {Limit: 1}}, poison, func(s scene) {
		c := s.consume("jobs", edge.ConsumerConfig{})
		s.publish("jobs", 2, plain)
		s.must(errors.Join(s.next(c).Reject("bad"), s.next(c).Reject("worse")))
		s.expect(s.why("jobs"),
			"jobs has 1 waiting. jobs has 1 exception parked until the dead-letter selector poison can go on. "+
				"Its dead-letter selector poison waits for room in failed. failed is full, at its limit of 1 message. "+
				"failed receives exceptions, and has no consumer for those it holds.",
			"parked! jobs: qengine peek jobs",
			"target-full! poison>failed: qengine queue update failed --limit 2",
			"dead-letters! poison>failed: qengine peek failed")
	})
}

func TestWhyPeerInTrouble(t *testing.T) {
	for _, c := range []struct {
		status graph.EdgeStatus
		want   string
	}{
		{graph.EdgeStatus{Kind: "wsrm", Peer: "http://127.0.0.1/ship", Trouble: "the peer reports BufferRemaining 0"},
			"(WS-RM to http://127.0.0.1/ship) is held up: the peer reports BufferRemaining 0."},
		{graph.EdgeStatus{Kind: "nats", Peer: "audit.log", Trouble: "The connection is down."}, "(NATS to audit.log) is held up: The connection is down."},
	} {
		play(t, jobs, nil, func(s scene) {
			s.consume("jobs", edge.ConsumerConfig{Name: "out", Credit: credit.None}).SetStatus(c.status)
			s.publish("jobs", 1, plain)
			s.expect(s.why("jobs"), "jobs has 1 waiting. Its consumer out "+c.want, "peer! jobs/out")
		})
	}
}

func TestWhyInboundBridgeIsDown(t *testing.T) {
	play(t, jobs, nil, func(s scene) {
		p, err := s.Produce(s.ctx, "jobs", edge.ProducerConfig{Name: "in"})
		s.must(err)
		p.SetStatus(graph.EdgeStatus{Kind: "nats", Peer: "ORDERS", Trouble: "the stream does not exist"})
		s.expect(s.why("jobs"), "jobs is empty. Its producer in (NATS from ORDERS) is in trouble: the stream does not exist.", "peer! jobs/in")
	})
}

func TestWhyDiskFull(t *testing.T) {
	s := open(t, t.TempDir(), engine.Options{MinFreeBytes: math.MaxInt64 / 4}, jobs, nil)
	if _, err := s.Publish(s.ctx, "jobs", plain); !errors.Is(err, queue.ErrDiskFull) {
		t.Fatalf("the publish got %v", err)
	}
	e, err := s.Why(s.ctx, "jobs")
	s.must(err)
	s.expect(e, "jobs is empty. The engine's disk is nearly full, so publishes are refused. Consuming goes on, and publishing resumes once there is space.",
		"disk-full! jobs: qengine stats")
}

func TestWhyUnknownQueue(t *testing.T) {
	play(t, shop, nil, func(s scene) {
		_, err := s.Why(s.ctx, "order")
		if !errors.Is(err, queue.ErrNoQueue) || !strings.Contains(err.Error(), `did you mean "orders"`) {
			t.Errorf("got %v", err)
		}
	})
}

func TestWhyMessageFollowsItToTheEnd(t *testing.T) {
	play(t, queues{"orders": {}, "packing": {History: 5}}, pack(selector.Config{}), func(s scene) {
		p, err := s.Produce(s.ctx, "orders", edge.ProducerConfig{Name: "shop"})
		s.must(err)
		for _, id := range []string{"o1", "o2"} {
			_, err = p.Publish(s.ctx, queue.Message{ID: id})
			s.must(err)
		}
		s.expect(s.whyMessage("orders", "o1"),
			"Message o1 is waiting in packing. It was published 0ms ago. Payment for it is owed to shop and pack. pack lent it from orders to packing. packing has no consumer.",
			"no-consumer! pack>packing: qengine sub packing")

		c := s.consume("packing", edge.ConsumerConfig{Name: "ann"})
		held := s.whyMessage("orders", "o1").Message
		if held.Queue != "packing" || held.Consumer != "ann" || !slices.Equal(held.Owed, []string{"shop", "pack", "ann"}) {
			t.Errorf("in a consumer's hand: %+v", held)
		}

		s.must(errors.Join(s.next(c).Ack(), s.next(c).Reject("no such item")))
		time.Sleep(3 * time.Second)
		s.expect(s.whyMessage("orders", "o1"), "Message o1 was processed 3s ago, and is in the history of packing. It was published 3s ago. Nobody is owed for it.")
		s.expect(s.whyMessage("orders", "o2"),
			"Message o2 is waiting in dead-letter. It was published 3s ago. It raised the exception rejected in packing: no such item. Nobody is owed for it. "+
				"dead-letter receives exceptions, and has no consumer for those it holds.",
			"dead-letters! dead-letter: qengine peek dead-letter")
		if e := s.whyMessage("orders", "o3"); e.Message != nil || !strings.HasPrefix(e.Summary, "No message with the id o3 is in orders, packing and dead-letter") {
			t.Errorf("an unknown id: %s", e)
		}
	})
}

// Two selectors a hop make 2^30 paths, of which a walk must take one.
func TestWhyIsBoundedInAWideGraph(t *testing.T) {
	stats := graph.Stats{Queues: map[string]queue.Stats{}, Selectors: map[string]graph.SelectorStats{}}
	for i := range 31 {
		from, to := fmt.Sprint("q", i), fmt.Sprint("q", i+1)
		stats.Queues[from], stats.Queues[to] = queue.Stats{Waiting: 1, Delayed: 1, Outstanding: 2}, queue.Stats{}
		for _, side := range []string{"left", "right"} {
			stats.Selectors[from+side] = graph.SelectorStats{From: from, Target: to, Operation: selector.Move, Account: credit.Account{Window: 1, Outstanding: 1}}
		}
	}
	e, err := stats.Why("q0")
	if err != nil || len(e.Findings) != 20 || e.Omitted != 11 {
		t.Errorf("%d findings and %d omitted, %v", len(e.Findings), e.Omitted, err)
	}
}

func TestBottlenecksStartUpstream(t *testing.T) {
	declared := queues{"z-first": {}, "a-last": {}, "idle": {}}
	play(t, declared, []selector.Config{{Name: "hop", From: "z-first", Move: "a-last"}}, func(s scene) {
		s.publish("z-first", 1, plain)
		stats, err := s.Stats(s.ctx)
		s.must(err)
		if got := outline(stats.Bottlenecks()); !slices.Equal(got, []string{"no-consumer! hop>a-last: qengine sub a-last"}) {
			t.Errorf("got %q", got)
		}
	})
}
