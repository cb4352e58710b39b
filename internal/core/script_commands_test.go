package core_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A call is one line of a script: its plain words, and those of the form key=value.
type call struct {
	words    []string
	settings map[string]string
}

func (c call) number(key string) int {
	n, _ := strconv.Atoi(c.settings[key])
	return n
}

func (c call) duration(key string) time.Duration {
	d, _ := time.ParseDuration(c.settings[key])
	return d
}

func (c call) credit() int {
	if c.settings["credit"] == "" {
		return 0
	}
	return credit.Setting(c.number("credit"))
}

func (c call) has(key string) bool { return c.settings[key] != "" }

func (c call) setAll(set func(key, value string) error) (err error) {
	for _, key := range sortedKeys(c.settings) {
		err = errors.Join(err, set(key, c.settings[key]))
	}
	return err
}

var verdicts = map[string]link.Op{"ack": link.Ack, "release": link.Release, "return": link.Return, "reject": link.Reject, "extend": link.Extend}

func (s *script) carryOut(c call) (err error) {
	verb, args := c.words[0], c.words[1:]
	switch verb {
	case "queue": // NAME... and the settings of a graph file
		var config queue.Config
		err = c.setAll(config.Set)
		for _, name := range args {
			err = cmp.Or(err, s.DeclareQueue(name, config))
		}
	case "selector": // NAME and the settings of a graph file
		config := selector.Config{Name: args[0]}
		if err = cmp.Or(c.setAll(config.Set), config.Check()); err == nil {
			err = s.DeclareSelector(config)
		}
	case "apply": // graph='JSON'
		var d graph.Definition
		s.must(cmp.Or(json.Unmarshal([]byte(c.settings["graph"]), &d), d.Check()))
		var changes graph.Changes
		changes, err = s.Apply(d, graph.ApplyOptions{})
		s.said = append(s.said, changes.Warnings...)
	case "delete-queue": // NAME [move_to=QUEUE] [discard=true]
		err = s.DeleteQueue(args[0], queue.DeleteOptions{MoveTo: c.settings["move_to"], Discard: c.has("discard")})
	case "delete-selector":
		err = s.DeleteSelector(s.selectorOf(args[0]))
	case "credit": // NAME WINDOW
		window, _ := strconv.Atoi(args[1])
		err = s.SetCredit(s.selectorOf(args[0]), window)
	case "pause", "unpause":
		err = s.SetPaused(s.selectorOf(args[0]), verb == "pause")
	case "publish": // QUEUE BODY... [wait=room|paid] [by=PRODUCER] and the settings of messages
		s.publish(c, args[0], args[1:])
	case "give-up": // on every publish that waits
		for _, p := range slices.Clone(s.publishes) {
			s.GiveUp(p, context.Canceled)
		}
	case "produce": // QUEUE as NAME [credit=N] [named=true]
		e := s.newEdge(args[2])
		e.selector, err = s.Produce(e.session, args[0], edge.ProducerConfig{Name: c.nameIfNamed(), Credit: c.credit()})
	case "commit": // PRODUCER BODY... [state=KEY:VALUE] [abandon=BODY] [confirmed=true]
		name := s.Stats().Producers[s.selectorOf(args[0])].Queue
		err = s.Commit(s.edges[args[0]].session, core.Handover{
			Entries: s.entries(c, name, args[1:]), Abandon: s.entries(c, name, strings.Fields(c.settings["abandon"])), Confirmed: c.has("confirmed"), State: c.state(),
		})
	case "consume": // QUEUE as NAME and the settings of consumers
		err = s.consume(c, args[0], args[2])
	case "resume": // CONSUMER, after a restart
		e := s.edges[args[0]]
		e.session = new(core.Session)
		_, err = s.Resume(e.session, args[0])
	case "fetch": // CONSUMER [copies=N]: it asks for deliveries
		s.Took(s.edges[args[0]].session, c.number("copies"))
	case "close":
		if e := s.edges[args[0]]; s.Stats().Producers[e.selector].Queue != "" {
			err = s.CloseProducer(e.session, false)
		} else {
			err = s.CloseConsumer(e.session, false)
		}
	case "ack", "release", "return", "reject", "extend": // CONSUMER BODY... [delay=D] [detail=TEXT] [state=KEY:VALUE]
		err = s.Settle(s.edges[args[0]].session, s.settlement(c, verdicts[verb], args[0], args[1:]))
	case "forward": // CONSUMER BODY QUEUE:BODY...
		st := s.settlement(c, link.Ack, args[0], args[1:2])
		for _, result := range args[2:] {
			name, body, _ := strings.Cut(result, ":")
			st.Queues, st.Publish = append(st.Queues, name), append(st.Publish, s.entries(c, name, []string{body})...)
		}
		err = s.Settle(s.edges[args[0]].session, st)
	case "redrive": // QUEUE [count=N] [match=] [filter=] [dry=true]
		rd, badOptions := core.NewRedrive(args[0], deadletter.RedriveOptions{
			Match: c.settings["match"], Filter: c.settings["filter"], Count: int64(c.number("count")), DryRun: c.has("dry"),
		})
		s.must(badOptions)
		err = s.redrive(rd)
		s.say("redriven %d, full %d, no queue %d, skipped %d", rd.Result.Redriven, rd.Result.Full, rd.Result.NoQueue, rd.Result.Skipped)
	case "wait": // DURATION
		d, badDuration := time.ParseDuration(args[0])
		s.must(badDuration)
		s.pass(d)
	case "restart", "crash": // [down=DURATION]
		if verb == "restart" {
			s.Suspend(queue.ErrConsumerClosed)
			s.commit()
		}
		s.now, s.publishes = s.now+c.duration("down"), nil
		s.open()
	default:
		s.inspect(verb, args)
	}
	return err
}

func (s *script) inspect(verb string, args []string) {
	stats := s.Stats()
	switch verb {
	case "queues":
		s.say("queues: %s", strings.Join(sortedKeys(stats.Queues), " "))
	case "selectors":
		s.say("selectors: %s", strings.Join(sortedKeys(stats.Selectors), " "))
	case "history": // QUEUE
		s.say("%s: history %s", args[0], cmp.Or(listOf(s.peek(args[0], queue.PeekOptions{History: true})), "empty"))
	case "show": // QUEUE: each message with its envelope
		for _, e := range s.peek(args[0], queue.PeekOptions{Lent: true}) {
			s.say("%s", details(e))
		}
	case "books": // SELECTOR or EDGE...
		for _, name := range args {
			st := stats.Selectors[s.selectorOf(name)]
			if p, ok := stats.Producers[s.selectorOf(name)]; ok {
				st.Account, st.Credit = p.Account, p.Credit
			}
			if st.Operation == selector.Copy {
				s.say("%s: copied %d, missed %d", name, st.Copied, st.Missed)
			} else {
				s.say("%s: lent %d = paid %d + returned %d + outstanding %d, credit %d", name, st.Lent, st.Paid, st.Returned, st.Outstanding, st.Credit)
			}
			if st.FilterErrors > 0 {
				s.say("%s: %d filter errors", name, st.FilterErrors)
			}
		}
	case "totals":
		t := stats.Totals
		s.say("accepted %d + copied %d = held %d + processed %d + discarded %d", t.Accepted, t.Copied, t.Held, t.Processed, t.Discarded)
	case "counts": // QUEUE
		q := stats.Queues[args[0]]
		s.say("%s", strings.ReplaceAll(fmt.Sprintf("%s: exceptions %v, discarded %v, refused %v", args[0], q.Exceptions, q.Discarded, q.Refused), "map", ""))
	case "state": // EDGE
		state, err := s.State(s.edges[args[0]].session)
		s.must(err)
		s.say("%s: state %s", args[0], strings.TrimPrefix(fmt.Sprintf("%s", state), "map"))
	default:
		s.t.Fatalf("there is no command %q", verb)
	}
}

func details(e queue.Entry) string {
	line := fmt.Sprintf("%s: %s, to %s", label(e.Body), e.State, e.Address)
	add := func(name, value string) {
		if value != "" && value != "0" && value != "0s" {
			line += ", " + name + " " + value
		}
	}
	add("return to", e.ReturnAddress)
	add("attempts", strconv.Itoa(e.Attempts))
	add("expires at", sinceEpoch(e.Expires).String())
	add("owed to", strings.Join(e.Owed, " "))
	for _, name := range sortedKeys(e.Headers) {
		line += "\n  " + name + ": " + strings.Join(e.Headers[name], ", ")
	}
	return line
}

func (s *script) selectorOf(name string) string {
	if e := s.edges[name]; e != nil {
		return e.selector
	}
	return name
}

func (s *script) newEdge(name string) *scriptEdge {
	s.edges[name] = &scriptEdge{session: new(core.Session), tags: map[string]uint64{}}
	return s.edges[name]
}

func (c call) nameIfNamed() string {
	if c.has("named") {
		return c.words[3]
	}
	return ""
}

func (c call) state() map[string][]byte {
	if key, value, ok := strings.Cut(c.settings["state"], ":"); ok {
		return map[string][]byte{key: []byte(value)}
	}
	return nil
}

func (s *script) consume(c call, queueName, name string) error {
	config := edge.ConsumerConfig{
		Name: c.nameIfNamed(), Credit: c.credit(), Match: c.settings["match"], Filter: c.settings["filter"], Operation: selector.Operation(c.settings["op"]),
		Lease: c.duration("lease"), Hold: c.has("hold"), Start: edge.Start{Oldest: c.has("oldest"), Position: queue.Position(c.number("position"))},
	}
	if c.has("since") {
		config.Start.Time = epoch.Add(c.duration("since"))
	}
	if c.has("declare") {
		config.Declare = &queue.Config{SelfDestruct: true}
	}
	s.must(config.Check())
	e := s.newEdge(name)
	info, err := s.Consume(e.session, name, queueName, config)
	e.selector = info.Name
	return err
}

func (s *script) entries(c call, queueName string, bodies []string) (entries []core.Entry) {
	for _, body := range bodies {
		m := queue.Message{
			Body: []byte(body + strings.Repeat(" ", max(0, c.number("size")-len(body)))), ID: c.settings["id"], Address: c.settings["to"], ReturnAddress: c.settings["return"],
			Group: c.settings["group"], Priority: c.number("priority"), TTL: c.duration("ttl"), Delay: c.duration("delay"),
		}
		if name, value, ok := strings.Cut(c.settings["header"], ":"); ok {
			m.Headers = queue.Headers{name: {value}}
		}
		entries = append(entries, s.entry(queueName, m))
	}
	return entries
}

func (s *script) publish(c call, queueName string, bodies []string) {
	p := &core.Publish{Queue: queueName, Entries: s.entries(c, queueName, bodies)}
	p.Options.WaitForRoom, p.Options.WaitUntilPaid = c.settings["wait"] == "room", c.settings["wait"] == "paid"
	if c.has("by") {
		p.Producer = s.edges[c.settings["by"]].session
	}
	s.Publish(p)
	effects := s.Flush()
	if s.report(effects); !slices.Contains(effects.Finished, p) {
		s.say("the publisher waits")
		s.publishes = append(s.publishes, p)
	}
	s.Recycle(effects)
}

func (s *script) settlement(c call, op link.Op, consumer string, bodies []string) core.Settlement {
	if op == link.Release && c.has("delay") {
		op = link.ReleaseAfter
	}
	st := core.Settlement{State: c.state()}
	for _, body := range bodies {
		tag, ok := s.edges[consumer].tags[body]
		if !ok {
			s.t.Fatalf("%s never had %s", consumer, body)
		}
		st.Verdicts = append(st.Verdicts, link.Verdict{Tag: tag, Op: op, Delay: c.duration("delay"), Detail: c.settings["detail"]})
	}
	return st
}
