package bridge

import (
	"context"
	"slices"
	"time"
)

// A flusher pays for a message once the NATS server has taken it.
type flusher struct {
	*outlet
	batch []parcel
}

func (f *flusher) run(ctx context.Context) error {
	f.startFetching(ctx)
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	// A flush that is under way at Close has a little longer, which spares a duplicate.
	flushing, cancel := context.WithCancel(context.Background())
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(drainPatience, cancel) })()
	always := make(chan struct{})
	close(always)
	for f.probing = true; ; {
		var sendable <-chan struct{}
		if f.maySend(time.Now()) {
			sendable = always
		}
		select {
		case <-ctx.Done():
			return nil
		case deliveries := <-f.fetched:
			f.add(deliveries)
		case <-sendable:
			f.sendBatch(flushing)
		case now := <-ticker.C:
			if err := f.tend(now, f.watch.down()); err != nil {
				return err
			}
		}
	}
}

func (f *flusher) sendBatch(ctx context.Context) {
	defer func() { f.batch = slices.Delete(f.batch, 0, len(f.batch)) }()
	f.watch.reconnected()
	f.watch.denied()
	now, most := time.Now(), 2*fetchSize
	if f.probing || now.Before(f.carefulUntil) {
		most = 1
	}
	for size := 0; len(f.waiting) > 0 && len(f.batch) < most && size < maxFlightBytes && !now.Before(f.probeAt); {
		if p, ok := f.sendNext("", now); ok {
			f.batch, size = append(f.batch, p), size+len(p.Body)
		}
	}
	if len(f.batch) == 0 {
		return
	}
	err := f.watch.flush(ctx)
	if err != nil {
		f.pause(err)
	}
	// A flush on a new connection says nothing of what went into the old one.
	doubt := f.watch.reconnected() || err != nil
	d := f.watch.denied()
	if d.publish && f.manySubjects {
		f.carefulUntil, doubt = time.Now().Add(carefulPeriod), doubt || len(f.batch) > 1
	}
	for _, p := range f.batch {
		switch {
		case d.publish && d.subject == p.subject:
			f.setBack(p, d.err())
		case doubt:
			f.putBack(p)
		default:
			f.probing = false
			f.pay(p)
		}
	}
}
