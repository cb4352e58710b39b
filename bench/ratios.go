package main

import (
	"fmt"
	"io"
	"regexp"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
)

// The peer gets its best settings: each pattern stands for the fastest trial that it matches.
const (
	bestUnsynced = `^js/(memory|file|file-async)/(pipelined|fast-batch)$`
	bestSynced   = `^js/sync(-log)?/(pipelined|fast-batch|atomic-batch)$`
	bestMemory   = `^js/memory/(pipelined|fast-batch)$`
)

// A target is the least ratio that a trial should reach against the best of others.
type target struct {
	trial, against string
	least          float64
}

var targets = []target{
	{"qengine/pipelined", bestUnsynced, 5},
	{"qengine/pipelined", `^limit/pebble/block/`, 0.5},
	{"qengine/hops", `^qengine/pipelined$`, 0.7},
	{"daemon/client", bestUnsynced, 2},
	{"daemon/pub-sub", bestUnsynced, 2},
	{"cluster/client", bestReplicated, 2},
	{"qengine/wait64", `^js/memory/wait64$`, 1},
	{"qengine/wait1", `^js/sync/wait1$`, 1.5},
	{"qengine/16KiB", `^limit/pebble/16KiB$`, 0.7},
	{"qengine/memory", bestMemory, 10},
	{"qengine/idle-queues/10000", `^qengine/idle-queues/10$`, 0.5},
	{"qengine/busy-queues/10000", `^qengine/busy-queues/10$`, 0.5},
	{"qengine/selectors/10000", `^qengine/selectors/10$`, 0.5},
	{"qengine/filter", bestSynced, 1},
	{"qengine/ids", bestSynced, 1},
	{"qengine/groups", bestSynced, 1},
	{"qengine/fanout", bestSynced, 1},
	{"qengine/1KiB", bestSynced, 1},
}

// best returns the fastest result whose name matches the pattern.
func (all results) best(pattern string) (best result, found bool) {
	re := regexp.MustCompile(pattern)
	for _, r := range all {
		if re.MatchString(r.Name) && (!found || r.Median > best.Median) {
			best, found = r, true
		}
	}
	return best, found
}

func (all results) named(name string) (result, bool) {
	return all.best("^" + regexp.QuoteMeta(name) + "$")
}

func rate(perSecond float64) string { return humanize.Comma(int64(perSecond)) }

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

func printResults(out io.Writer, all results) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintln(w, "TRIAL\tPER SECOND\tMIN\tMAX\tP50 / P99")
	for _, r := range all {
		latencies := ""
		if r.P50 > 0 {
			latencies = fmt.Sprintf("%d / %d us", r.P50, r.P99)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", r.Name, rate(r.Median), rate(r.Min), rate(r.Max), latencies)
	}
	fmt.Fprintln(w, "\nTRIAL\tAGAINST\tRATIO\tTARGET")
	for _, t := range targets {
		ours, haveOurs := all.named(t.trial)
		if other, ok := all.best(t.against); ok && haveOurs {
			ratio := ours.Median / other.Median
			fmt.Fprintf(w, "%s\t%s\t%.2f\t%g\t%s\n", t.trial, other.Name, ratio, t.least, verdict(ratio >= t.least))
		}
	}
	if failover, ok := all.named("cluster/failover"); ok {
		slowest := time.Duration(failover.P99) * time.Microsecond
		fmt.Fprintf(w, "%s\tits slowest\t%.2f s\t%s\t%s\n", failover.Name, slowest.Seconds(), mostFailover, verdict(slowest <= mostFailover))
	}
	ours, haveOurs := all.named("qengine/latency")
	if other, ok := all.named("js/sync/latency"); ok && haveOurs {
		fmt.Fprintf(w, "%s\t%s\t%.2f / %.2f\tbelow 1\t%s\n", ours.Name, other.Name,
			float64(ours.P50)/float64(other.P50), float64(ours.P99)/float64(other.P99), verdict(ours.P50 < other.P50 && ours.P99 < other.P99))
	}
}
