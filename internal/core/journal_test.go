package core

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/internal/store"
)

func firstPairs(t *testing.T, r Reader, from, to []byte, most int) (pairs []string) {
	t.Helper()
	if err := r.Scan(from, to, func(key, value []byte) bool {
		pairs = append(pairs, fmt.Sprintf("%x=%x", key, value))
		return len(pairs) < most
	}); err != nil {
		t.Fatal(err)
	}
	return pairs
}

func TestAJournalReadsLikeAPlainMapAcrossFoldsAndReopening(t *testing.T) {
	kinds := []byte{keyBlock, keyLoanMark, keyPage, keyQueueBooks, keySelectorBooks}
	for seed := range uint64(40) {
		random, stored, plain := rand.New(rand.NewPCG(seed, 0)), store.NewMemory(), store.NewMemory()
		j, mostHeld := openJournal(stored), 0
		randomKey := func(kind byte, id uint64) []byte {
			return makeKey(kind, []uint64{id, random.Uint64N(2 + seed*2)}[:journaled(kind)]...)
		}
		for range 60 {
			j.gathering = random.IntN(4) > 0
			for range random.IntN(30) {
				kind, id := kinds[random.IntN(len(kinds))], random.Uint64N(3)
				key, value := randomKey(kind, id), bytes.Repeat([]byte{byte(random.Uint32())}, []int{0, 1, 9, 9, mostHeldValueBytes + 1}[random.IntN(5)])
				old, _ := plain.Get(key)
				if got, _ := j.Get(key); !bytes.Equal(got, old) || (got == nil) != (old == nil) {
					t.Fatalf("seed %d: key %x is %x, want %x", seed, key, got, old)
				}
				for _, kv := range []KV{j, plain} {
					if old != nil && (kind == keyBlock || kind == keyLoanMark || len(value) == 1) {
						must(kv.Delete(key))
					} else {
						must(kv.Set(key, value))
					}
				}
				from, to, most := randomKey(kind, id), makeKey(kind, id+1), 1+random.IntN(4)
				if got, want := firstPairs(t, j, from, to, most), firstPairs(t, plain, from, to, most); !slices.Equal(got, want) {
					t.Fatalf("seed %d: from %x: got %q, want %q", seed, from, got, want)
				}
			}
			j.commit(1 + int(seed)*200)
			if mostHeld = max(mostHeld, len(j.held)); random.IntN(3) == 0 {
				j = openJournal(stored)
			}
			for _, kind := range kinds {
				from, to := []byte{kind}, []byte{kind + 1}
				if got, want := firstPairs(t, j, from, to, 1000), firstPairs(t, plain, from, to, 1000); !slices.Equal(got, want) {
					t.Fatalf("seed %d: kind %c: got %q, want %q", seed, kind, got, want)
				}
			}
		}
		if seed > 0 && mostHeld == 0 {
			t.Fatalf("seed %d: the journal was never used", seed)
		}
	}
}

func TestAJournalWithAMissingEntryIsCorrupt(t *testing.T) {
	stored := store.NewMemory()
	j := openJournal(stored)
	for id := range uint64(3) {
		j.gathering = true
		must(j.Set(makeKey(keyQueueBooks, id), []byte("books")))
		j.commit(0)
	}
	must(stored.Delete(makeKey(keyJournal, 1)))
	if err := Guard(func() { openJournal(stored) }); err == nil || !strings.Contains(err.Error(), "entry 1 of the journal is missing") {
		t.Fatalf("got %v, want an error that names the entry", err)
	}
}
