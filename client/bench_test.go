package client_test

import (
	"sync/atomic"
	"testing"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/workload"
)

// BenchmarkThroughNATS counts a message once it is published, synced, delivered
// and acked. Client, NATS server and engine share the process, so that one profile shows them all.
func BenchmarkThroughNATS(b *testing.B) {
	for _, w := range []workload.Workload{
		{Name: "pipelined", BodyBytes: 128},
		{Name: "wait64", BodyBytes: 128, Publishers: 64},
		{Name: "16KiB", BodyBytes: 16 << 10},
	} {
		b.Run(w.Name, func(b *testing.B) {
			c := apitest.Start(b, apitest.Options{InProcess: true}).Client(client.Options{})
			b.ReportAllocs()
			b.ResetTimer()
			w.Count = b.N
			result, err := workload.Run(b.Context(), c, w, new(atomic.Int64))
			apitest.OK(b, err)
			b.ReportMetric(float64(result.Deliveries)/result.Elapsed.Seconds(), "msgs/s")
		})
	}
}
