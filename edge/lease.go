package edge

import (
	"sync"
	"time"

	"github.com/queuegraph/qengine/internal/link"
)

// renewalsPerLease leaves three quarters of a lease, at the least, to whoever is handed a delivery.
const renewalsPerLease = 4

// A leaseKeeper renews the leases of prefetched deliveries and of those in a
// running handler. Its timer runs only while there are some.
type leaseKeeper struct {
	carrier link.Consumer
	inbox   *link.Inbox[Delivery]

	mu       sync.Mutex
	timer    *time.Timer
	interval time.Duration // of the armed timer, or 0
	running  map[uint64]struct{}
}

func (k *leaseKeeper) arm() {
	interval := k.inbox.Info().AckWait / renewalsPerLease
	k.mu.Lock()
	defer k.mu.Unlock()
	if interval == 0 || k.interval != 0 && k.interval <= interval {
		return
	}
	if k.timer != nil {
		k.timer.Stop()
	}
	k.interval, k.timer = interval, time.AfterFunc(interval, k.renew)
}

func (k *leaseKeeper) renew() {
	var verdicts []link.Verdict
	k.mu.Lock()
	k.interval = 0
	for tag := range k.running {
		verdicts = append(verdicts, link.Verdict{Tag: tag, Op: link.Extend})
	}
	k.mu.Unlock()
	k.inbox.Each(func(d *Delivery) { verdicts = append(verdicts, link.Verdict{Tag: d.Tag, Op: link.Keep}) })
	for _, v := range verdicts {
		if k.carrier.Post(v) != nil {
			return // the consumer has ended, and Err says why
		}
	}
	if len(verdicts) > 0 {
		k.arm()
	}
}

// watch renews tag until the returned function is called.
func (k *leaseKeeper) watch(tag uint64) (done func()) {
	k.mu.Lock()
	k.running[tag] = struct{}{}
	armed := k.interval != 0
	k.mu.Unlock()
	if !armed {
		k.arm()
	}
	return func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		delete(k.running, tag)
	}
}

func (k *leaseKeeper) stop() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.timer != nil {
		k.timer.Stop()
	}
}
