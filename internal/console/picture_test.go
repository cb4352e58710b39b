package console_test

import (
	"bytes"
	"cmp"
	"context"
	"flag"
	"image"
	"image/color"
	"image/draw"
	"image/png"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/internal/testenv"
)

var takePicture = flag.Bool("picture", false, "write docs/console.png")

const pictured = `
queues:
  orders: {limit: 12000}
  packing: {limit: 500}
  shipping: {limit: 500, history: 100}
  refunds:
  audit:
  failed:
selectors:
  - {name: pack, from: orders, match: "shop.orders.>", move: packing, credit: 256}
  - {name: refund, from: orders, match: "shop.refunds.>", move: refunds, credit: 64}
  - {name: tap, from: orders, copy: audit}
  - {name: ship, from: packing, move: shipping, credit: 32}
  - {name: poison, from: packing, when: dead-letter, move: failed}
nats:
  in: [{subject: "shop.>", queue: orders}]
  out: [{queue: audit, subject: audit.log, confirm: none}]
wsrm:
  destinations: [{path: /rm/orders, queue: orders}]
`

// TestPicture runs a shop whose courier falls behind, and photographs its console.
func TestPicture(t *testing.T) {
	if !*takePicture {
		t.Skip("run with -picture to write docs/console.png")
	}
	s := newSite(t, pictured)
	ctx, stop := context.WithCancel(t.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	work := func(queueName, name string, credit int, pause time.Duration) {
		c, err := s.Consume(ctx, queueName, client.ConsumerConfig{Name: name, Credit: credit})
		must(t, err)
		load.Go(func() {
			pace := time.Tick(pause)
			for d, err := range c.Deliveries(ctx) {
				if <-pace; err == nil {
					_ = d.Ack() // fails only once the test is over
				}
			}
		})
	}
	work("shipping", "courier", 8, 8*time.Millisecond)
	work("refunds", "accounts", 64, time.Microsecond)
	nc, err := nats.Connect(s.natsURL)
	must(t, err)
	t.Cleanup(nc.Close)
	load.Go(func() {
		for pace := time.Tick(100 * time.Millisecond); ctx.Err() == nil; <-pace {
			_ = nc.Publish("shop.refunds.eu", make([]byte, 300))
			for range 10 + rand.IntN(40) {
				_ = nc.Publish("shop.orders.eu", make([]byte, 300))
			}
		}
	})

	b := s.open("#queue=orders")
	b.await(`$("#depth-chart .curve").getBBox().width > 300`)
	b.sees("#why", "courier")
	shot, err := png.Decode(bytes.NewReader(b.capture()))
	must(t, err)
	var file bytes.Buffer
	must(t, (&png.Encoder{CompressionLevel: png.BestCompression}).Encode(&file, withPalette(shot)))
	must(t, os.WriteFile(filepath.Join(testenv.Root(t), "docs", "console.png"), file.Bytes(), 0o644))
	b.prefer("dark")
	b.shot("dark")
}

// withPalette keeps the commonest colours, which makes a smaller file.
func withPalette(full image.Image) image.Image {
	counts := map[color.RGBA]int{}
	for y := range full.Bounds().Dy() {
		for x := range full.Bounds().Dx() {
			counts[color.RGBAModel.Convert(full.At(x, y)).(color.RGBA)]++
		}
	}
	var palette color.Palette
	for _, c := range slices.SortedFunc(maps.Keys(counts), func(a, b color.RGBA) int { return cmp.Compare(counts[b], counts[a]) }) {
		if len(palette) < 16 || len(palette) < 256 && distance(palette.Convert(c).(color.RGBA), c) > 6 {
			palette = append(palette, c)
		}
	}
	small := image.NewPaletted(full.Bounds(), palette)
	draw.Draw(small, small.Rect, full, image.Point{}, draw.Src)
	return small
}

func distance(a, b color.RGBA) uint8 {
	apart := func(x, y uint8) uint8 { return max(x, y) - min(x, y) }
	return max(apart(a.R, b.R), apart(a.G, b.G), apart(a.B, b.B))
}
