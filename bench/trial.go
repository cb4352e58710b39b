package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"time"
)

// A trial moves about n messages, using dir as its empty scratch directory.
type trial struct {
	name string
	n    int // sized for a second or so on two cores
	run  func(ctx context.Context, dir string, n int) (sample, error)
}

// A sample is one run of one trial. Set-up and tear-down are not timed.
type sample struct {
	count     int
	elapsed   time.Duration
	latencies []time.Duration // only where one operation is in flight
}

// A result is one line of output.
type result struct {
	Name   string  `json:"name"`
	Median float64 `json:"per_sec"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
	Rounds int     `json:"rounds"`
	Count  int     `json:"count"` // messages in each round
	P50    int64   `json:"p50_us,omitempty"`
	P99    int64   `json:"p99_us,omitempty"`
}

type results []result

func runRounds(ctx context.Context, trials []trial) (results, error) {
	samples := make([][]sample, len(trials))
	for round := range *rounds {
		fmt.Fprintf(os.Stderr, "round %d of %d\n", round+1, *rounds)
		for i, t := range trials {
			s, err := runOnce(ctx, t)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", t.name, err)
			}
			samples[i] = append(samples[i], s)
		}
	}
	var all results
	for i, t := range trials {
		all = append(all, summarize(t.name, samples[i]))
	}
	return all, nil
}

func runOnce(ctx context.Context, t trial) (sample, error) {
	dir, err := os.MkdirTemp(*parent, "bench-")
	if err != nil {
		return sample{}, err
	}
	defer os.RemoveAll(dir)
	ctx, cancel := context.WithTimeout(ctx, *timeout)
	defer cancel()
	runtime.GC() // do not charge this trial for the last one's garbage
	return t.run(ctx, dir, scaled(t.n))
}

func scaled(n int) int { return max(1, int(float64(n)**scale)) }

func summarize(name string, samples []sample) result {
	var rates []float64
	var lat []time.Duration
	for _, s := range samples {
		rates = append(rates, float64(s.count)/s.elapsed.Seconds())
		lat = append(lat, s.latencies...)
	}
	slices.Sort(rates)
	slices.Sort(lat)
	n := len(rates)
	r := result{
		Name: name, Rounds: n, Count: samples[0].count,
		Median: math.Round((rates[(n-1)/2] + rates[n/2]) / 2),
		Min:    math.Round(rates[0]), Max: math.Round(rates[n-1]),
	}
	if len(lat) > 0 {
		r.P50, r.P99 = lat[len(lat)/2].Microseconds(), lat[len(lat)*99/100].Microseconds()
	}
	return r
}

// randomBytes returns n bytes that do not compress.
func randomBytes(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}
