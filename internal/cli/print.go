package cli

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/queuegraph/qengine/edge"
)

const (
	// PrintCredit is the window of a consumer that prints.
	PrintCredit = 4096
	// writeBytes is the size of a pipe's buffer, and bounds what an interrupt can leave written but unacknowledged.
	writeBytes = 64 << 10
	// writeGrace is how long a write may go on after an interrupt.
	writeGrace = time.Second
)

// A Subscription says how long to consume, and what is known of the consumer.
type Subscription struct {
	// Count ends it after so many deliveries, and Idle when none has come for so long. Zero means never.
	Count int64
	Idle  time.Duration

	// Window is the consumer's credit, which must not exceed Count.
	Window int
	// Copies is true for a COPY consumer.
	Copies bool
	// AckWait is the lease on each delivery.
	AckWait time.Duration
}

// narrow lowers the window, before the deliveries up to done are settled, so
// that the credit which they free cannot bring in more than Count.
func (s *Subscription) narrow(ctx context.Context, c *edge.Consumer, done int64) error {
	if left := s.Count - done; s.Count > 0 && !s.Copies && left < int64(s.Window) {
		s.Window = int(max(left, 0))
		if err := c.SetCredit(ctx, s.Window); ctx.Err() == nil {
			return err
		}
	}
	return nil
}

// A Format appends what is printed for a delivery.
type Format func(out []byte, d *edge.Delivery) ([]byte, error)

// Print writes deliveries to out, and acks each once all its bytes are written.
// It closes the consumer, and returns once the acks are durable. The end of ctx
// is no error. It may leave a goroutine blocked in a write to out.
func (s Subscription) Print(ctx context.Context, c *edge.Consumer, out io.Writer, format Format) error {
	p := printer{Subscription: s, consumer: c, out: out, format: format, renew: time.Tick(s.AckWait / 4)}
	var err error
	for err == nil && ctx.Err() == nil && (s.Count == 0 || p.printed < s.Count) {
		var hand []*edge.Delivery
		if hand, err = p.fetch(ctx); len(hand) == 0 {
			break
		}
		for err == nil && ctx.Err() == nil && len(hand) > 0 {
			hand, err = p.printSome(ctx, hand)
		}
	}
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		err = nil
	}
	// Acks that may not be durable matter more than why the output ended.
	return cmp.Or(c.Close(), err)
}

type printer struct {
	Subscription
	consumer *edge.Consumer
	out      io.Writer
	format   Format
	renew    <-chan time.Time

	printed int64
	text    []byte
	ends    []int // of each delivery in text
}

// fetch returns no deliveries and no error when the subscription has been idle for long enough.
func (p *printer) fetch(ctx context.Context) ([]*edge.Delivery, error) {
	most := PrintCredit / 4 // so that the engine refills the window while these are written
	if p.Count > 0 {
		most = int(min(int64(most), p.Count-p.printed))
	}
	if p.Idle > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, p.Idle)
		defer cancel()
	}
	hand, err := p.consumer.Fetch(ctx, most)
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		err = nil
	}
	return hand, err
}

// printSome makes one write, and returns the deliveries that did not fit in it.
func (p *printer) printSome(ctx context.Context, hand []*edge.Delivery) (rest []*edge.Delivery, err error) {
	p.text, p.ends = p.text[:0], p.ends[:0]
	for _, d := range hand {
		if len(p.ends) > 0 && len(p.text)+len(d.Body) >= writeBytes {
			break
		}
		if p.text, err = p.format(p.text, d); err != nil {
			return nil, err
		}
		p.ends = append(p.ends, len(p.text))
	}
	written, writeErr := p.write(ctx, hand)
	whole := 0
	for whole < len(p.ends) && p.ends[whole] <= written {
		whole++
	}
	p.printed += int64(whole)
	narrowErr := p.narrow(ctx, p.consumer, p.printed)
	for _, d := range hand[:whole] {
		if err := d.Ack(); err != nil {
			return nil, err
		}
	}
	return hand[whole:], cmp.Or(writeErr, narrowErr)
}

// write keeps the leases of all that is in hand alive while a slow reader holds it up.
func (p *printer) write(ctx context.Context, hand []*edge.Delivery) (int, error) {
	type result struct {
		n   int
		err error
	}
	written := make(chan result, 1)
	go func(text []byte) {
		n, err := p.out.Write(text)
		written <- result{n, err}
	}(p.text)

	interrupted, abandon := ctx.Done(), (<-chan time.Time)(nil)
	for {
		select {
		case r := <-written:
			return r.n, r.err
		case <-p.renew:
			for _, d := range hand {
				_ = d.Extend() // if the consumer has ended, the ack says so
			}
		case <-interrupted:
			interrupted, abandon = nil, time.After(writeGrace)
		case <-abandon:
			return 0, ctx.Err()
		}
	}
}
