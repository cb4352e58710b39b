package sim_test

import (
	"flag"
	"fmt"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/queuegraph/qengine/internal/sim"
)

var (
	seeds = flag.Uint64("seeds", 60, "how many seeds to simulate")
	first = flag.Uint64("seed", 1, "the first seed")
	steps = flag.Int("steps", 150, "steps before the healing")
	trace = flag.Bool("trace", false, "print every step")
)

func TestSimulation(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // a run keeps little and allocates much
	options, coverage, failures := sim.Options{Steps: *steps}, sim.Coverage{}, 0
	if *trace {
		options.Trace = func(format string, args ...any) { fmt.Printf(format+"\n", args...) }
	}
	for seed := *first; seed < *first+*seeds; seed++ {
		if done := seed - *first; done > 0 && done%250 == 0 {
			t.Logf("%d seeds are done", done)
		}
		if err := sim.Run(seed, options, coverage); err != nil {
			t.Errorf("%.3000v\nrepeat it with -run 'TestSimulation$' -seed %d -seeds 1 -steps %d -trace", err, seed, *steps)
			if failures++; failures == 20 {
				t.FailNow()
			}
		}
	}
	t.Logf("%d seeds: %v", *seeds, coverage)
	if *seeds < 60 {
		return
	}
	for _, event := range []string{
		"stored", "duplicate", "diverted", "ack", "retry", "forward", "dead letter", "parked", "dropped", "redrive", "recall",
		"clean restart", "power loss", "power loss in recovery", "lost write", "torn write", "write with a hole", "failed sync", "unconfirmed commit survived",
	} {
		if coverage[event] == 0 {
			t.Errorf("no seed had a %q", event)
		}
	}
}

func TestSeedRepeatsItself(t *testing.T) {
	for seed := range uint64(3) {
		var traces [2][]string
		for i := range traces {
			note := func(format string, args ...any) { traces[i] = append(traces[i], fmt.Sprintf(format, args...)) }
			if err := sim.Run(seed, sim.Options{Steps: *steps, Trace: note}, sim.Coverage{}); err != nil {
				t.Fatal(err)
			}
		}
		if !slices.Equal(traces[0], traces[1]) {
			t.Errorf("two runs of seed %d differ", seed)
		}
	}
}
