package main

import (
	"bytes"
	"fmt"
)

// drawChart draws the pipelined rates as bars.
func drawChart(all results) []byte {
	const ours, peer = "#1f6feb", "#8b949e"
	type bar struct {
		label, pattern, colour string
		rate                   float64
	}
	var bars []bar
	var longest float64
	for _, b := range []bar{
		{label: "qengine, embedded, synced", pattern: `^qengine/pipelined$`, colour: ours},
		{label: "qengine, three hops, synced", pattern: `^qengine/hops$`, colour: ours},
		{label: "qengine, daemon over TCP, synced", pattern: `^daemon/client$`, colour: ours},
		{label: "JetStream, best unsynced", pattern: bestUnsynced, colour: peer},
		{label: "JetStream, best synced", pattern: bestSynced, colour: peer},
	} {
		if r, ok := all.best(b.pattern); ok {
			b.rate, longest = r.Median, max(longest, r.Median)
			bars = append(bars, b)
		}
	}
	const left, barWidth, top, rowHeight = 250, 400, 48, 32
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="750" height="%d" font-family="sans-serif" font-size="14" fill="#24292f">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="12" y="26" font-weight="bold">128-byte messages a second: published, delivered and acknowledged</text>
`, top+rowHeight*len(bars)+8)
	for i, b := range bars {
		y, width := top+rowHeight*i, barWidth*b.rate/longest
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.0f" height="22" fill="%s"/><text x="%.0f" y="%d">%s</text>`+"\n",
			left-8, y+16, b.label, left, y, width, b.colour, left+width+8, y+16, rate(b.rate))
	}
	return append(svg.Bytes(), "</svg>\n"...)
}
