package rmsource

import "time"

// Retry bounds the time that a message waits for its acknowledgement before it is sent again.
type Retry struct {
	// Initial, unless zero, replaces the estimate from the handshake's round trip.
	Initial, Min, Max time.Duration
}

// retryTimer estimates the round trip as TCP does (RFC 6298).
type retryTimer struct {
	Retry
	mean, deviation time.Duration
}

func (t *retryTimer) start(roundTrip time.Duration) {
	if t.mean, t.deviation = roundTrip, roundTrip/2; t.Initial > 0 {
		t.deviation = max(0, t.Initial-roundTrip) / 4
		t.mean = min(roundTrip, t.Initial)
	}
}

func (t *retryTimer) sample(roundTrip time.Duration) {
	t.deviation += ((roundTrip - t.mean).Abs() - t.deviation) / 4
	t.mean += (roundTrip - t.mean) / 8
}

// timeout doubles with each failure.
func (t *retryTimer) timeout(failures int) time.Duration {
	return doubled(max(t.mean+4*t.deviation, t.Min), failures, t.Max)
}

func doubled(d time.Duration, times int, limit time.Duration) time.Duration {
	for ; times > 0 && d < limit; times-- {
		d *= 2
	}
	return min(d, limit)
}

// lanes limits how many messages travel at once. Requests on separate
// connections overtake each other, and some peers discard what comes early, so
// it starts at one and widens only while acknowledgements show no harm.
type lanes struct {
	open     int
	cautious bool // something was discarded, so it widens slowly
	clean    int
}

// MaxLanes keeps a wide window from taking as many connections of a peer that answers promptly.
const MaxLanes = 128

const cleanPerLane = 32

func (l *lanes) acknowledged(limit int) {
	if l.clean++; !l.cautious || l.clean >= cleanPerLane {
		l.open, l.clean = min(l.open+1, limit, MaxLanes), 0
	}
}

func (l *lanes) discarded() { *l = lanes{open: 1, cautious: true} }
