package core

import (
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
)

// A Redrive is a sending back of dead letters that is under way. It covers what
// the queue held when it began, so a message that fails again is not met twice.
type Redrive struct {
	Result deadletter.RedriveResult

	scan
	options deadletter.RedriveOptions
	targets map[*queueState]*redriveTarget
}

type redriveTarget struct {
	// full stays set, so that no later message overtakes one that found no room.
	full bool
	// count and bytes are what a dry run would have sent.
	count, bytes int64
}

// NewRedrive checks the options.
func NewRedrive(name string, options deadletter.RedriveOptions) (*Redrive, error) {
	if options.Count < 0 {
		return nil, queue.ErrInvalid.Withf("count %d is not valid: use 1 or more, or leave it out for all", options.Count)
	}
	sc, err := newScan(name, options.Match, options.Filter)
	return &Redrive{
		Result: deadletter.RedriveResult{Targets: map[string]int64{}}, scan: sc, options: options, targets: map[*queueState]*redriveTarget{},
	}, err
}

// Redrive does a slice of rd, and reports whether it is over.
func (c *Core) Redrive(rd *Redrive) (done bool, err error) {
	if rd.queue == nil {
		if rd.queue, err = c.queueNamed(rd.name); err != nil {
			return true, err
		}
		rd.todo = rd.queue.everything()
	}
	return rd.slice(c, isWaiting, func(m *subject) bool {
		c.redriveOne(rd, m)
		return rd.options.Count == 0 || rd.Result.Redriven < rd.options.Count
	}), nil
}

func (c *Core) redriveOne(rd *Redrive, m *subject) {
	content, result := c.contentOf(m), &rd.Result
	// The flag, unlike the headers, cannot come from a publisher.
	if !content.rec.Has(record.Exception) || !c.triggers(rd.trigger, m) {
		result.Skipped++
		return
	}
	envelope := content.rec.Envelope()
	q := c.addressee(envelope.Headers.Get(deadletter.HeaderQueue))
	if q == nil {
		result.NoQueue++
		return
	}
	target := rd.targets[q]
	if target == nil {
		target = &redriveTarget{}
		rd.targets[q] = target
	}
	if target.full = target.full || q.count+target.count >= q.config.Limit || q.bytes+target.bytes+int64(m.size) > q.config.LimitBytes; target.full {
		result.Full++
		return
	}
	result.Redriven++
	result.Targets[q.Name]++
	if rd.options.DryRun {
		target.count++
		target.bytes += int64(m.size)
		return
	}
	content.rec = content.rec.WithEnvelope(deadletter.Restore(envelope))
	content.rec.SetFlag(record.Exception|record.HadReturn|record.Looping, false)
	content.rec.SetHops(0)
	c.exceptionHops = 0
	c.pay(m.ref, false)
	c.place(&placement{queue: q, content: content}, confirmed, nil, 0)
}
