package workload

import (
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/queuegraph/qengine/edge"
)

// progressEvery keeps the shared counter off the hot path.
const progressEvery = 256

// A receiver consumes one exit of the graph, and checks what arrives.
type receiver struct {
	*run
	index     int
	consumer  *edge.Consumer
	latencies []time.Duration
}

func (rc *receiver) attach(ctx context.Context) (err error) {
	config := edge.ConsumerConfig{Credit: Window}
	if rc.Filter {
		config.Filter = `headers.region == "eu"`
	}
	rc.consumer, err = rc.target.Consume(ctx, rc.exits[rc.index], config)
	return err
}

func (rc *receiver) close() error {
	if rc.consumer == nil {
		return nil
	}
	return rc.consumer.Close()
}

// receive returns once the ack of its last message is durable.
func (rc *receiver) receive(ctx context.Context) error {
	// Of several queues, each gets every stride-th message.
	stride, first := len(rc.entries), rc.index%len(rc.entries)
	seen := make([]bool, (rc.Count-first+stride-1)/stride)
	for n := 1; n <= len(seen); n++ {
		d, err := rc.consumer.Next(ctx)
		if err != nil {
			return err
		}
		if len(d.Body) != rc.BodyBytes {
			return fmt.Errorf("message %s arrived with %d bytes, not %d", d.ID, len(d.Body), rc.BodyBytes)
		}
		i := int(binary.LittleEndian.Uint64(d.Body))
		if i < 0 || i >= rc.Count || i%stride != first || seen[i/stride] {
			return fmt.Errorf("message %d arrived twice, or in the wrong queue", i)
		}
		if seen[i/stride] = true; i%rc.sampleEvery == 0 {
			rc.latencies = append(rc.latencies, time.Since(rc.start)-time.Duration(binary.LittleEndian.Uint64(d.Body[8:])))
		}
		if n == len(seen) {
			rc.progress.Add(int64((n-1)%progressEvery + 1))
			rc.signal()
			return d.ConfirmAck(ctx)
		}
		if n%progressEvery == 0 {
			rc.progress.Add(progressEvery)
		}
		if err := d.Ack(); err != nil {
			return err
		}
		rc.signal()
	}
	return nil
}

func (rc *receiver) signal() {
	if rc.Lockstep {
		rc.delivered <- struct{}{}
	}
}
