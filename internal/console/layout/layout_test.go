package layout

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

var seeds = flag.Uint64("seeds", 60, "how many random graphs to lay out")

func randomGraph(seed uint64, count, links int, acyclic bool) ([]Size, []Arrow) {
	random := rand.New(rand.NewPCG(seed, 0))
	boxes := make([]Size, count)
	for i := range boxes {
		boxes[i] = Size{float64(40 + 2*random.IntN(80)), float64(20 + 2*random.IntN(25))}
	}
	var arrows []Arrow
	for range links {
		a := Arrow{random.IntN(count), random.IntN(count), 1 + random.IntN(4), random.IntN(2) == 0}
		if acyclic && a.From > a.To {
			a.From, a.To = a.To, a.From
		}
		if a.From != a.To {
			arrows = append(arrows, a)
		}
	}
	return boxes, arrows
}

func alike(count int) []Size { return slices.Repeat([]Size{{100, 40}}, count) }

// lines joins boxes in lines of a length.
func lines(count, length int) (arrows []Arrow) {
	for i := range count {
		if i%length > 0 {
			arrows = append(arrows, Arrow{From: i - 1, To: i, Weight: 1})
		}
	}
	return arrows
}

// unhurried gives the same layouts on a slow machine as on a fast one.
func unhurried() *Arranger {
	a := NewArranger()
	a.polishing, a.patience = time.Hour, time.Hour
	return a
}

func arrange(t testing.TB, a *Arranger, boxes []Size, arrows []Arrow) Layout {
	t.Helper()
	l, err := a.Arrange(t.Context(), boxes, arrows)
	if err != nil || l.Trouble != nil {
		t.Fatalf("error %v, trouble %v", err, l.Trouble)
	}
	return l
}

// depthIn is how far inside a box a point lies, and negative outside it.
func depthIn(p, centre Point, s Size) float64 {
	return min(s.Width/2-math.Abs(p[0]-centre[0]), s.Height/2-math.Abs(p[1]-centre[1]))
}

// checkSound demands that the boxes lie apart in the picture, and that each arrow joins its own.
func checkSound(t *testing.T, l Layout, boxes []Size, arrows []Arrow) {
	t.Helper()
	for i, c := range l.Centres {
		if depthIn(c, Point{l.Width / 2, l.Height / 2}, Size{l.Width - boxes[i].Width, l.Height - boxes[i].Height}) < -1 {
			t.Fatalf("box %d at %v leaves the picture of %v", i, c, l.Size)
		}
		for j := range i {
			if depthIn(c, l.Centres[j], Size{boxes[i].Width + boxes[j].Width, boxes[i].Height + boxes[j].Height}) >= 0 {
				t.Fatalf("boxes %d and %d overlap", i, j)
			}
		}
	}
	const slack = 3 // dot leaves room for the width of the pen
	for i, a := range arrows {
		r := l.Routes[i]
		touchesTarget := func(p Point) bool { return math.Abs(depthIn(p, l.Centres[a.To], boxes[a.To])) <= slack }
		if len(r.Curve)%3 != 1 || (r.Head == nil) != a.Headless || math.Abs(depthIn(r.Curve[0], l.Centres[a.From], boxes[a.From])) > slack ||
			!touchesTarget(r.Curve[len(r.Curve)-1]) && !slices.ContainsFunc(r.Head, touchesTarget) {
			t.Fatalf("route %v does not join the borders of the boxes of %+v", r, a)
		}
	}
}

func TestAnyGraphGetsASoundLayout(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			acyclic := seed%4 < 2
			boxes, arrows := randomGraph(seed, 1+int(seed%30), int(seed%47), acyclic)
			l, again := arrange(t, unhurried(), boxes, arrows), arrange(t, unhurried(), boxes, arrows)
			if again.Took = l.Took; !reflect.DeepEqual(l, again) {
				t.Fatal("a second layout differs")
			}
			checkSound(t, l, boxes, arrows)
			for i, r := range l.Routes {
				if acyclic && l.Centres[arrows[i].From][1] >= l.Centres[arrows[i].To][1] {
					t.Fatalf("route %v points up without a cycle", r)
				}
				for k := 0; k < len(r.Curve); k += 3 {
					for j, c := range l.Centres {
						if depthIn(r.Curve[k], c, boxes[j]) > 1 {
							t.Fatalf("route %v cuts box %d", r, j)
						}
					}
				}
			}
		})
	}
}

func TestTheHeavyLineIsStraightAndTheLightArrowPointsUp(t *testing.T) {
	l := arrange(t, unhurried(), alike(6), []Arrow{
		{From: 3, To: 2, Weight: 8}, {From: 2, To: 1, Weight: 8}, {From: 1, To: 0, Weight: 8},
		{From: 3, To: 4, Weight: 1}, {From: 1, To: 5, Weight: 1}, {From: 0, To: 3, Weight: 1},
	})
	for i, c := range l.Centres[1:4] {
		if below := l.Centres[i]; math.Abs(c[0]-below[0]) > 1 || c[1] >= below[1] {
			t.Fatalf("the first four of %v do not stand above each other", l.Centres)
		}
	}
}

// Graphviz has a stack of 64 KiB here, and the console draws lines of up to 2000 boxes.
func TestTheLongestLine(t *testing.T) {
	boxes, arrows := alike(2000), lines(2000, 2000)
	checkSound(t, arrange(t, unhurried(), boxes, arrows), boxes, arrows)
}

func TestOnlyNewShapesNeedGraphviz(t *testing.T) {
	a := NewArranger()
	arrange(t, a, alike(5), lines(5, 5))
	a.polishing, a.patience = 0, 0
	checkSound(t, arrange(t, a, alike(500), lines(500, 5)), alike(500), lines(500, 5))
}

func TestAPartThatTakesTooLongIsHastyOrInAGrid(t *testing.T) {
	a := NewArranger()
	known := arrange(t, a, alike(2), lines(2, 2))
	boxes, arrows := randomGraph(1, 40, 90, false)
	boxes, arrows = append(boxes, alike(2)...), append(arrows, Arrow{From: 40, To: 41, Weight: 1})

	a.polishing, a.patience = 0, 0
	l, err := a.Arrange(t.Context(), boxes, arrows)
	if err != nil || l.Trouble == nil || !strings.Contains(l.Trouble.Error(), "took more than") {
		t.Fatalf("error %v, trouble %v", err, l.Trouble)
	}
	checkSound(t, l, boxes, arrows)
	if l.Centres[41][1]-l.Centres[40][1] != known.Centres[1][1]-known.Centres[0][1] {
		t.Errorf("the other part lost its layout: %v", l.Centres[40:])
	}

	a.patience = time.Hour
	hasty := arrange(t, a, boxes, arrows)
	checkSound(t, hasty, boxes, arrows)
	if polished := arrange(t, unhurried(), boxes, arrows); hasty.Size == l.Size || hasty.Size == polished.Size {
		t.Errorf("the hasty layout is %v, like the grid (%v) or the best (%v)", hasty.Size, l.Size, polished.Size)
	}
}

func TestACallerWhoLeavesGetsNoLayout(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	idle, busy := NewArranger(), NewArranger()
	busy.turn <- struct{}{}
	for _, a := range []*Arranger{idle, busy} {
		if _, err := a.Arrange(ctx, alike(2), lines(2, 2)); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
	}
}

func TestMemoryKeepsWhatIsInUseAndForgetsTheRest(t *testing.T) {
	var m memory
	used, source := &placement{}, func(i int) string { return fmt.Sprint(i, strings.Repeat(" ", mostRemembered/10)) }
	m.put("used", used)
	for i := range 100 {
		m.put(source(i), &placement{})
		m.put("used", m.get("used"))
	}
	if m.get("used") != used || m.get(source(99)) == nil || len(m.young)+len(m.old) > 22 {
		t.Errorf("%d are kept, with the one in use (%v) and the last (%v)", len(m.young)+len(m.old), m.get("used"), m.get(source(99)))
	}
}

func TestAnIncompletePictureIsRefused(t *testing.T) {
	const whole = `<svg viewBox="0 0 9 9"><g><g id="0" class="node"><polygon points="4,-4 0,-4 0,0 4,0 4,-4"/></g>` +
		`<g id="0" class="edge"><path d="M1,-1C2,-2 3,-3 4,-4"/></g></g></svg>`
	p := &part{boxes: alike(1), arrows: make([]Arrow, 1)}
	if placed, err := readSVG([]byte(whole), p); err != nil || placed.centres[0] != (Point{2, 7}) {
		t.Fatalf("got %+v, %v", placed, err)
	}
	for old, damaged := range map[string]string{"</svg>": "", "0 0 9 9": "", `"0" class="node"`: `"1" class="node"`, " 4,-4\"/></g></g>": "\"/></g></g>", "2,-2": "nan,-2"} {
		if _, err := readSVG([]byte(strings.Replace(whole, old, damaged, 1)), p); !errors.Is(err, errIncomplete) {
			t.Errorf("with %q for %q: got %v", damaged, old, err)
		}
	}
}

// BenchmarkArrange lays out connected queues, with a label on each selector as the console has it.
func BenchmarkArrange(b *testing.B) {
	for _, c := range []struct{ queues, selectors int }{{10, 12}, {100, 150}, {500, 750}, {1000, 3000}} {
		random := rand.New(rand.NewPCG(1, 0))
		var arrows []Arrow
		for s := range c.selectors {
			to, label := 1+s%(c.queues-1), c.queues+s
			arrows = append(arrows, Arrow{random.IntN(to), label, 8, true}, Arrow{label, to, 16, false})
		}
		b.Run(fmt.Sprintf("queues=%d/selectors=%d", c.queues, c.selectors), func(b *testing.B) {
			arrange(b, NewArranger(), alike(1), nil)
			for b.Loop() {
				arrange(b, NewArranger(), alike(c.queues+c.selectors), arrows)
			}
		})
	}
}
