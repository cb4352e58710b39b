package selector

import (
	"slices"
	"strings"

	"github.com/queuegraph/qengine/queue"
)

// CanLoop reports whether the selector may be part of a cycle, in which the hop limit stops a message.
func (c *Config) CanLoop() bool { return c.When != "" || c.Target() == ByAddress }

// CheckCycles returns [queue.ErrCycle], with the cycle spelled out, if the
// ordinary selectors that can be reached from the given queues form one. from
// returns the selectors that leave a queue.
func CheckCycles(queues []string, from func(queue string) []Config) error {
	const onPath, cleared = 1, 2
	marks := map[string]int{}
	var path []Config
	var visit func(name string) error
	visit = func(name string) error {
		switch marks[name] {
		case cleared:
			return nil
		case onPath:
			start := slices.IndexFunc(path, func(c Config) bool { return c.From == name })
			return cycleError(path[start:])
		}
		marks[name] = onPath
		for _, c := range from(name) {
			if c.CanLoop() {
				continue
			}
			path = append(path, c)
			if err := visit(c.Target()); err != nil {
				return err
			}
			path = path[:len(path)-1]
		}
		marks[name] = cleared
		return nil
	}
	for _, name := range queues {
		if err := visit(name); err != nil {
			return err
		}
	}
	return nil
}

func cycleError(cycle []Config) error {
	queues, names := []string{cycle[0].From}, []string{}
	for _, c := range cycle {
		queues, names = append(queues, c.Target()), append(names, c.Name)
	}
	return queue.ErrCycle.Withf("a cycle would form, %s (selectors %s): remove one, or close the loop with an exception selector or %q",
		strings.Join(queues, " -> "), strings.Join(names, ", "), ByAddress)
}
