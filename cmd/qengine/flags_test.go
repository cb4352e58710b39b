package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func TestEverySettingHasAFlag(t *testing.T) {
	for _, c := range []struct {
		refusal error // of an unknown key, which lists the known ones
		flags   settingFlags
	}{{new(queue.Config).Set("?", ""), queueSettings}, {new(selector.Config).Set("?", ""), selectorSettings}} {
		_, keys, _ := strings.Cut(c.refusal.Error(), ": use ")
		for key := range strings.SplitSeq(keys, ", ") {
			if key != "name" && !slices.ContainsFunc(c.flags, func(s setting) bool { return s.key == key }) {
				t.Errorf("%q has no flag", key)
			}
		}
	}
}

func TestEveryCommandHasExamples(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.Short == "" || !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no summary, or no example of itself", cmd.CommandPath())
		}
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(newRootCommand(newApp()))
}
