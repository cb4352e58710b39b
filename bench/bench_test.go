package main

import (
	"slices"
	"strings"
	"testing"
)

func TestEveryTargetNamesTrialsThatExist(t *testing.T) {
	var all results
	for _, trial := range slices.Concat(limitTrials(), jetStreamTrials(), engineTrials(), daemonTrials(nil), clusterTrials(nil)) {
		all = append(all, result{Name: trial.name})
	}
	for _, target := range targets {
		_, haveOurs := all.named(target.trial)
		if _, haveOther := all.best(target.against); !haveOurs || !haveOther {
			t.Errorf("no trials for %+v", target)
		}
	}
}

func TestARatioIsTakenAgainstThePeersBest(t *testing.T) {
	var out strings.Builder
	printResults(&out, results{
		{Name: "js/memory/pipelined", Median: 100}, {Name: "js/file-async/fast-batch", Median: 200},
		{Name: "qengine/pipelined", Median: 900}, {Name: "qengine/hops", Median: 720},
	})
	got := strings.Join(strings.Fields(out.String()), " ")
	for _, want := range []string{"qengine/pipelined js/file-async/fast-batch 4.50 5 MISSED", "qengine/hops qengine/pipelined 0.80 0.7 met"} {
		if !strings.Contains(got, want) {
			t.Errorf("missing %q in:\n%s", want, &out)
		}
	}
}
