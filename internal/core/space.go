package core

import (
	"encoding/binary"
	"math"
)

// A Reader is an ordered map of bytes.
type Reader interface {
	// Get returns the value, which the caller owns, or nil if there is none.
	Get(key []byte) ([]byte, error)
	// Scan calls f for the keys in [from, to) in order, until it returns false.
	// f must not keep its arguments, nor write.
	Scan(from, to []byte, f func(key, value []byte) bool) error
}

// A KV is a Reader that sees its own writes. It copies what it is given.
type KV interface {
	Reader
	Set(key, value []byte) error
	Delete(key []byte) error
	DeleteRange(from, to []byte) error
}

// The first byte of each key, and what follows it. Numbers are 8 bytes, big-endian.
const (
	keyAnnex         = 'A'
	keyEngineBooks   = 'E'
	keyQueue         = 'Q' // queue
	keyQueueBooks    = 'q' // queue
	keySelector      = 'S' // selector
	keySelectorBooks = 's' // selector
	keyBlob          = 'b' // blob
	keyBlobShares    = 'c' // blob: how many records share it, if more than one
	keyBlock         = 'd' // queue, position of its first record
	keyEdgeState     = 'e' // selector, the edge's own key
	keyGroupTail     = 'g' // queue, group
	keySeenID        = 'i' // queue, generation, id
	keyJournal       = 'j' // entry
	keyLoanMark      = 'l' // queue, page: it has lent or borrowed slots
	keyParkedDetail  = 'n' // queue, position
	keyPage          = 'p' // queue, page
	keyTimer         = 't' // time, queue, page
)

func makeKey(kind byte, numbers ...uint64) []byte {
	return appendKey(make([]byte, 0, 32), kind, numbers)
}

func appendKey(key []byte, kind byte, numbers []uint64) []byte {
	key = append(key, kind)
	for _, n := range numbers {
		key = binary.BigEndian.AppendUint64(key, n)
	}
	return key
}

// keyNumber returns the i-th number of a key.
func keyNumber(key []byte, i int) uint64 {
	if len(key) < 9+8*i {
		damaged("the key %x is too short", key)
	}
	return binary.BigEndian.Uint64(key[1+8*i:])
}

const never = math.MaxInt64

// A space is where a queue keeps everything: on disk, or for a memory queue in memory.
type space struct {
	kv      KV
	written bool // since the last flush
	// nextTimer is at or before the earliest timer key.
	nextTimer int64
	// blobShares holds the changes to blobs' share counts since the last flush.
	blobShares  map[uint64]int64
	sharesBlobs bool // some blob may have a keyBlobShares
	// freshBlobs holds the bodies stored since the last flush that no consumer has taken.
	freshBlobs map[uint64][]byte
	keyBuffer  [32]byte
}

func (s *space) get(key []byte) []byte {
	value, err := s.kv.Get(key)
	must(err)
	return value
}

func (s *space) scan(from, to []byte, f func(key, value []byte) bool) {
	must(s.kv.Scan(from, to, f))
}

func (s *space) scanKind(kind byte, f func(key, value []byte) bool) {
	s.scan([]byte{kind}, []byte{kind + 1}, f)
}

// keyOf is makeKey in a buffer that the next call overwrites.
func (s *space) keyOf(kind byte, numbers ...uint64) []byte {
	return appendKey(s.keyBuffer[:0], kind, numbers)
}

func (s *space) set(key, value []byte) {
	s.written = true
	must(s.kv.Set(key, value))
}

func (s *space) delete(key []byte) {
	s.written = true
	must(s.kv.Delete(key))
}

func (s *space) deleteRange(from, to []byte) {
	s.written = true
	must(s.kv.DeleteRange(from, to))
}

// A fields reads the varints of a stored value in order.
type fields []byte

func (f *fields) uint() uint64 {
	n, size := binary.Uvarint(*f)
	if size <= 0 {
		damaged("a value ends early")
	}
	*f = (*f)[size:]
	return n
}

func (f *fields) bytes() []byte {
	size := f.uint()
	if size > uint64(len(*f)) {
		damaged("a value ends early")
	}
	value := (*f)[:size]
	*f = (*f)[size:]
	return value
}

func (f *fields) int() int64 {
	n := f.uint()
	return int64(n>>1) ^ -int64(n&1)
}
