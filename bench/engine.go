package main

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/workload"
)

func engineTrials() (trials []trial) {
	for _, w := range append(workload.Standard(),
		workload.Workload{Name: "idle-queues/10", Count: 1_000_000, BodyBytes: bodySize, IdleQueues: 10},
		workload.Workload{Name: "idle-queues/10000", Count: 1_000_000, BodyBytes: bodySize, IdleQueues: 10_000},
		workload.Workload{Name: "busy-queues/10", Count: 500_000, BodyBytes: bodySize, Queues: 10},
		workload.Workload{Name: "busy-queues/10000", Count: 200_000, BodyBytes: bodySize, Queues: 10_000},
		workload.Workload{Name: "selectors/10", Count: 500_000, BodyBytes: bodySize, Selectors: 10},
		workload.Workload{Name: "selectors/10000", Count: 500_000, BodyBytes: bodySize, Selectors: 10_000},
	) {
		trials = append(trials, trial{"qengine/" + w.Name, w.Count, func(ctx context.Context, dir string, n int) (sample, error) {
			e, err := engine.Open(dir, engine.Options{})
			if err != nil {
				return sample{}, err
			}
			s, err := runWorkload(ctx, e, w, n)
			return s, cmp.Or(err, e.Close())
		}})
	}
	return trials
}

func runWorkload(ctx context.Context, target workload.Target, w workload.Workload, n int) (sample, error) {
	w.Count = n
	result, err := workload.Run(ctx, target, w, new(atomic.Int64))
	s := sample{count: result.Deliveries, elapsed: result.Elapsed}
	if w.Lockstep {
		s.latencies = result.Latencies
	}
	return s, err
}
