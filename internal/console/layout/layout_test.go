package layout

import (
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

func randomGraph(seed uint64, count, links int, acyclic bool) ([]Size, []Arrow) {
	random := rand.New(rand.NewPCG(seed, 0))
	boxes := make([]Size, count)
	for i := range boxes {
		boxes[i] = Size{float64(40 + 2*random.IntN(80)), float64(20 + 2*random.IntN(25))}
	}
	var arrows []Arrow
	for range links {
		a := Arrow{random.IntN(count), random.IntN(count), float64(1 + random.IntN(4))}
		if acyclic && a.From > a.To {
			a.From, a.To = a.To, a.From
		}
		if a.From != a.To {
			arrows = append(arrows, a)
		}
	}
	return boxes, arrows
}

// depthIn is how far inside a box a point lies, and negative outside it.
func depthIn(p, centre Point, s Size) float64 {
	return min(s.Width/2-math.Abs(p[0]-centre[0]), s.Height/2-math.Abs(p[1]-centre[1]))
}

func TestAnyGraphGetsASoundLayout(t *testing.T) {
	for seed := range uint64(120) {
		count, acyclic := 1+int(seed%30), seed%4 < 2
		boxes, arrows := randomGraph(seed, count, int(seed%47), acyclic)
		l := Arrange(boxes, arrows)
		if !reflect.DeepEqual(l, Arrange(boxes, arrows)) {
			t.Fatalf("seed %d: a second layout differs", seed)
		}
		for i, c := range l.Centres {
			if depthIn(c, Point{l.Width / 2, l.Height / 2}, Size{l.Width - boxes[i].Width, l.Height - boxes[i].Height}) < -1 {
				t.Fatalf("seed %d: box %d at %v leaves the picture of %v", seed, i, c, l.Size)
			}
			for j := range i {
				if depthIn(c, l.Centres[j], Size{boxes[i].Width + boxes[j].Width, boxes[i].Height + boxes[j].Height}) >= 0 {
					t.Fatalf("seed %d: boxes %d and %d overlap", seed, i, j)
				}
			}
		}
		for i, a := range arrows {
			r := l.Routes[i]
			if math.Abs(depthIn(r[0], l.Centres[a.From], boxes[a.From])) > 1 || math.Abs(depthIn(r[len(r)-1], l.Centres[a.To], boxes[a.To])) > 1 {
				t.Fatalf("seed %d: route %v does not join the borders of its boxes", seed, r)
			}
			if acyclic && r[0][1] >= r[len(r)-1][1] {
				t.Fatalf("seed %d: route %v points up without a cycle", seed, r)
			}
			for k, to := range r[1:] {
				for step := range 10 {
					f := float64(step) / 10
					p := Point{r[k][0] + f*(to[0]-r[k][0]), r[k][1] + f*(to[1]-r[k][1])}
					for j, c := range l.Centres {
						if depthIn(p, c, boxes[j]) > 1 {
							t.Fatalf("seed %d: route %v cuts box %d", seed, r, j)
						}
					}
				}
			}
		}
	}
}

func TestTheHeavyLineIsStraight(t *testing.T) {
	l := Arrange(slices.Repeat([]Size{{100, 40}}, 6), []Arrow{{0, 1, 8}, {1, 2, 8}, {2, 3, 8}, {0, 4, 1}, {2, 5, 1}})
	for _, c := range l.Centres[1:4] {
		if math.Abs(c[0]-l.Centres[0][0]) > 1 {
			t.Fatalf("the first four of %v are not in line", l.Centres)
		}
	}
}

func TestSweepsRemoveCrossings(t *testing.T) {
	// Depth first, the bottom row is 3 4 5, and the arrow from 1 crosses that from 0 to 4.
	l := Arrange(slices.Repeat([]Size{{100, 40}}, 6), []Arrow{{0, 3, 1}, {0, 4, 1}, {1, 3, 1}, {2, 4, 1}, {2, 5, 1}})
	for _, a := range l.Routes {
		for _, b := range l.Routes {
			if a[0][0] < b[0][0] && a[len(a)-1][0] > b[len(b)-1][0] {
				t.Fatalf("%v crosses %v", a, b)
			}
		}
	}
}

func TestBendsAreBounded(t *testing.T) {
	const count = 400 // a chain in which each box also leads to the last needs twice the bound
	vertices, arrows := make([]*vertex, count), []Arrow{}
	for i := range vertices {
		vertices[i] = &vertex{row: i}
		if i < count-1 {
			arrows = append(arrows, Arrow{i, count - 1, 1})
		}
	}
	bends := 0
	for _, chain := range connect(vertices, arrows) {
		bends += len(chain) - 2
	}
	if bends == 0 || bends > mostBends {
		t.Fatalf("%d bends, want some and at most %d", bends, mostBends)
	}
}

func BenchmarkArrange(b *testing.B) {
	boxes, arrows := randomGraph(1, 3000, 4000, false)
	for b.Loop() {
		Arrange(boxes, arrows)
	}
}
