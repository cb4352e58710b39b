package core_test

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/queue"
)

// TestScripts runs the scripts in testdata, whose commands are listed in
// script_commands_test.go. Each subtest starts with a new core. After a block of
// commands come the deliveries, refusals and answers that it caused, and then
// what waits in each queue. The store is audited after every command.
//
// Each script runs on two cores, one of which keeps no page in memory and
// uses the journal, and both must say the same. -rewrite records what they say.
func TestScripts(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		scripts := map[string][2]*script{}
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			if _, ok := scripts[t.Name()]; !ok {
				scripts[t.Name()] = [2]*script{newScript(t, core.Options{CacheBytes: 1 << 24}), newScript(t, core.Options{JournalFrom: 2, JournalBytes: 2000})}
			}
			first := d.Cmd
			for _, arg := range d.CmdArgs {
				first += " " + arg.String()
			}
			block := first + "\n" + d.Input
			cached, uncached := scripts[t.Name()][0].run(block), scripts[t.Name()][1].run(block)
			if cached != uncached {
				d.Fatalf(t, "with a cache the core says\n%s\nand without one\n%s", cached, uncached)
			}
			return cached
		})
	})
}

type script struct {
	*rig
	said      []string
	edges     map[string]*scriptEdge
	publishes []*core.Publish // that have no answer yet
}

// A scriptEdge is a consumer or a producer under the name that a script gave it.
type scriptEdge struct {
	session  *core.Session
	selector string
	tags     map[string]uint64 // of the latest delivery of each body
}

func newScript(t *testing.T, options core.Options) *script {
	s := &script{edges: map[string]*scriptEdge{}}
	s.rig = newRig(t, options, s.report)
	return s
}

func (s *script) say(format string, args ...any) {
	s.said = append(s.said, fmt.Sprintf(format, args...))
}

var wordPattern = regexp.MustCompile(`('[^']*'|\S)+`)

func (s *script) run(block string) string {
	s.said = nil
	for line := range strings.Lines(block) {
		s.runLine(line)
	}
	stats := s.Stats()
	for _, name := range sortedKeys(stats.Queues) {
		if stats.Queues[name].Waiting > 0 {
			s.say("%s: waiting %s", name, listOf(s.peek(name, queue.PeekOptions{})))
		}
	}
	for _, name := range sortedKeys(stats.Draining) {
		s.say("%s: deleted, draining %d", name, stats.Draining[name])
	}
	return strings.Join(s.said, "\n")
}

// runLine runs one command, or with "repeat N command / command" several, of which only the last round is reported.
func (s *script) runLine(line string) {
	var rounds int
	if _, err := fmt.Sscanf(line, "repeat %d", &rounds); err == nil {
		before := slices.Clone(s.said)
		for range rounds {
			s.said = slices.Clone(before)
			for command := range strings.SplitSeq(strings.SplitN(line, " ", 3)[2], " / ") {
				s.runLine(command)
			}
		}
		return
	}
	call := call{settings: map[string]string{}}
	for _, word := range wordPattern.FindAllString(line, -1) {
		if key, value, ok := strings.Cut(word, "="); ok {
			call.settings[key] = strings.Trim(value, "'")
		} else {
			call.words = append(call.words, expand(word)...)
		}
	}
	if len(call.words) == 0 {
		return
	}
	if err := s.carryOut(call); err != nil {
		s.say("error: %s: %v", codeOf(err), err)
	}
	s.rest()
	s.audit()
}

func codeOf(err error) string {
	if known := new(queue.Error); errors.As(err, &known) {
		return known.Code
	}
	return err.Error()
}

var (
	rangePattern  = regexp.MustCompile(`^([a-z]+)(\d+)\.\.(\d+)$`)
	numberPattern = regexp.MustCompile(`^([a-z]+)(\d+)(.*)$`)
)

// expand turns m1..3 into m1 m2 m3.
func expand(word string) (words []string) {
	m := rangePattern.FindStringSubmatch(word)
	if m == nil {
		return []string{word}
	}
	from, _ := strconv.Atoi(m[2])
	to, _ := strconv.Atoi(m[3])
	for i := from; i <= to; i++ {
		words = append(words, m[1]+strconv.Itoa(i))
	}
	return words
}

// describe adds to a body the reason of its exception, in brackets.
func describe(m queue.Message) string {
	if x, ok := deadletter.Of(m); ok {
		return fmt.Sprintf("%s[%s]", label(m.Body), x.Reason)
	}
	return label(m.Body)
}

func listOf(entries []queue.Entry) string {
	list := ""
	for _, e := range entries {
		word := describe(e.Message)
		if e.State != queue.Ready && e.State != queue.Processed {
			word += "(" + strings.TrimSuffix(string(e.State)+":"+e.Reason, ":") + ")"
		}
		list = join(list, word)
	}
	return strings.TrimSpace(list)
}

func (s *script) nameOf(session *core.Session) string {
	for name, e := range s.edges {
		if e.session == session {
			return name
		}
	}
	return "the earlier attachment"
}

func (s *script) report(effects core.Effects) {
	for _, p := range effects.Finished {
		s.reportReceipts(p)
	}
	for _, box := range effects.Outboxes {
		name := s.nameOf(box.Session)
		for _, d := range box.Deliveries {
			m := messageOf(d)
			word := describe(m)
			if s.edges[name].tags[label(m.Body)] = d.Tag; d.Attempt > 1 {
				word += fmt.Sprintf("#%d", d.Attempt)
			}
			s.sayInRow(name+" <-", word)
		}
	}
	for _, ending := range effects.Ended {
		if ending.Err != queue.ErrConsumerClosed && ending.Err != queue.ErrProducerClosed { //nolint:errorlint // the bare errors mean a clean close
			s.say("%s ends: %v", s.nameOf(ending.Session), ending.Err)
		}
	}
}

// sayInRow adds a word to the line that begins with head, if no other kind of line has come since.
func (s *script) sayInRow(head, word string) {
	for i, line := range slices.Backward(s.said) {
		if rest, ok := strings.CutPrefix(line, head+" "); ok {
			s.said[i] = head + " " + join(rest, word)
			return
		} else if !strings.Contains(line, " <- ") {
			break
		}
	}
	s.say("%s %s", head, word)
}

var runPattern = regexp.MustCompile(`([a-z]+)(\d+)(?:\.\.(\d+))?(\S*)$`)

// join adds a word to a list, and undoes expand.
func join(list, word string) string {
	if at, next := runPattern.FindStringSubmatch(list), numberPattern.FindStringSubmatch(word); at != nil && next != nil {
		last, _ := strconv.Atoi(at[2+min(len(at[3]), 1)])
		if word == at[1]+strconv.Itoa(last+1)+at[4] {
			return strings.TrimSuffix(list, at[0]) + at[1] + at[2] + ".." + next[2] + at[4]
		}
	}
	return list + " " + word
}

// reportReceipts is silent on what was stored at once.
func (s *script) reportReceipts(p *core.Publish) {
	waited := slices.Contains(s.publishes, p)
	s.publishes = slices.DeleteFunc(s.publishes, func(other *core.Publish) bool { return other == p })
	for _, e := range p.Entries {
		outcome := string(e.Outcome.Public())
		if e.Err != nil {
			outcome = strings.TrimSuffix(codeOf(e.Err)+", "+outcome, ", ")
		}
		if outcome != string(queue.Stored) || waited {
			s.sayInRow(outcome+":", label(e.Record.Payload()))
		}
	}
}
