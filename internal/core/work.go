package core

// A task is work that a command left behind. It runs in small steps, so that a
// long one holds up neither other tasks nor the next commit.
type task interface {
	step(c *Core) (more bool)
	scheduled() *bool
}

type scheduling struct{ inLine bool }

func (s *scheduling) scheduled() *bool { return &s.inLine }

const (
	stepsPerTurn = 1024
	stepsPerWork = 16 * stepsPerTurn
	// loadsPerFlush bounds how far the pages in memory can exceed the cache.
	loadsPerFlush = 128
)

func (c *Core) schedule(t task) {
	if inLine := t.scheduled(); !*inLine {
		*inLine = true
		c.tasks = append(c.tasks, t)
	}
}

// Work fires the timers that are due and does a bounded slice of what commands
// have left to do. Call it after each command, and after a Flush while Busy.
func (c *Core) Work() {
	c.exceptionHops = 0
	if c.NextTimer() <= c.now {
		c.fireTimers()
	}
	for steps := 0; len(c.tasks) > 0 && steps < stepsPerWork && (steps == 0 || c.cache.loads < loadsPerFlush); {
		t := c.tasks[0]
		c.tasks[0] = nil
		c.tasks = c.tasks[1:]
		more := true
		for turn := 0; more && turn < stepsPerTurn && (turn == 0 || c.cache.loads < loadsPerFlush); turn++ {
			c.exceptionHops = 0
			more = t.step(c)
			steps++
		}
		if *t.scheduled() = more; more {
			c.tasks = append(c.tasks, t)
		}
	}
}

// Busy reports whether Work has more to do now.
func (c *Core) Busy() bool { return len(c.tasks) > 0 || c.NextTimer() <= c.now }
