package engine

import (
	"context"
	"sync"
)

// A load is an amount of published messages.
type load struct{ messages, bytes int }

func (l load) reaches(limit load) bool { return l.messages >= limit.messages || l.bytes >= limit.bytes }
func (l load) plus(other load, sign int) load {
	return load{l.messages + sign*other.messages, l.bytes + sign*other.bytes}
}

// Publishing blocks while so much is not yet routed, or waits in one line for
// room, credit or payment. The lines are apart, so a full queue holds up no other.
func unroutedLimit() load { return load{4096, 4 << 20} }
func lineLimit() load     { return load{65_536, 64 << 20} }

// An intake is the commands that wait for the routing goroutine, in order.
type intake struct {
	wake chan struct{} // holds a token while there may be some

	mu       sync.Mutex
	commands []command
	unrouted load
	lines    map[lineName]load
	open     *batch        // the last command, if more messages may join it
	relieved chan struct{} // made by a blocked publisher, and closed when a load falls
	encoder  encoder
	err      error
}

type lineName struct {
	queue    string
	producer *producer
}

func newIntake() *intake {
	return &intake{wake: make(chan struct{}, 1), lines: map[lineName]load{}, encoder: newEncoder()}
}

func (in *intake) signal() {
	select {
	case in.wake <- struct{}{}:
	default:
	}
}

func (in *intake) add(c command) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.err == nil {
		in.open = nil
		in.push(c)
	}
	return in.err
}

// addVerdicts is add for a command that publishes may overtake.
func (in *intake) addVerdicts(c command) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.err == nil {
		in.push(c)
	}
	return in.err
}

func (in *intake) push(c command) {
	if in.commands = append(in.commands, c); len(in.commands) == 1 {
		in.signal()
	}
}

// lockForPublish returns with the lock held once there is room for more, unless it returns an error.
func (in *intake) lockForPublish(ctx context.Context, line *lineName) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	for {
		in.mu.Lock()
		if err := in.err; err != nil {
			in.mu.Unlock()
			return err
		}
		if !in.unrouted.reaches(unroutedLimit()) && (line == nil || !in.lines[*line].reaches(lineLimit())) {
			return nil
		}
		if in.relieved == nil {
			in.relieved = make(chan struct{})
		}
		relieved := in.relieved
		in.mu.Unlock()
		select {
		case <-relieved:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (in *intake) relieve() {
	if in.relieved != nil {
		close(in.relieved)
		in.relieved = nil
	}
}

func (in *intake) leaveLine(line lineName, l load) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if left := in.lines[line].plus(l, -1); left.messages > 0 {
		in.lines[line] = left
	} else {
		delete(in.lines, line)
	}
	in.relieve()
}

// take swaps the waiting commands for an empty list, and says whether more can
// come. Those taken before must have been run.
func (in *intake) take(spare []command) (_ []command, closed bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	taken := in.commands
	in.commands, in.open, in.unrouted = spare, nil, load{}
	in.encoder.passing.turn()
	in.relieve()
	return taken, in.err != nil
}

// close refuses further commands. The first reason stays.
func (in *intake) close(reason error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.err == nil {
		in.err = reason
	}
	in.relieve()
	in.signal()
}

func (in *intake) closedBy() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.err
}
