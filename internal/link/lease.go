package link

import (
	"sync"
	"time"
)

// renewalsPerLease leaves three quarters of a lease, at the least, to whoever is handed a delivery.
const renewalsPerLease = 4

// A LeaseKeeper renews the leases of prefetched deliveries and of those in a
// running handler. Its timer runs only while there are some.
type LeaseKeeper[D any] struct {
	carrier Consumer
	inbox   *Inbox[D]
	tagOf   func(*D) uint64

	mu       sync.Mutex
	timer    *time.Timer
	interval time.Duration // of the armed timer, or 0
	running  map[uint64]struct{}
}

func (k *LeaseKeeper[D]) arm() {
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

func (k *LeaseKeeper[D]) renew() {
	var verdicts []Verdict
	k.mu.Lock()
	k.interval = 0
	for tag := range k.running {
		verdicts = append(verdicts, Verdict{Tag: tag, Op: Extend})
	}
	k.mu.Unlock()
	k.inbox.Each(func(d *D) { verdicts = append(verdicts, Verdict{Tag: k.tagOf(d), Op: Keep}) })
	for _, v := range verdicts {
		if k.carrier.Post(v) != nil {
			return // the consumer has ended, and Err says why
		}
	}
	if len(verdicts) > 0 {
		k.arm()
	}
}

// Watch renews tag until the returned function is called.
func (k *LeaseKeeper[D]) Watch(tag uint64) (done func()) {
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

// Stop ends the renewals.
func (k *LeaseKeeper[D]) Stop() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.timer != nil {
		k.timer.Stop()
	}
}
