// Package backup is the format of a backup: a store's keys and values, in one
// stream that can be written, checked and read in bounded memory.
//
// After the magic line come frames: a length and a checksum of 4 bytes each, and
// up to 256 KiB of content. Each checksum goes on from the one before, so no frame
// can be dropped or moved, and an empty frame is the end. The content of all frames
// together is a series of fields, each after its length as a varint: the header
// in JSON, and then keys and values in turn, in the order of the keys.
package backup

import (
	"encoding/binary"
	"encoding/json"
	"hash/crc32"
	"io"

	"github.com/queuegraph/qengine/graph"
)

const (
	magicPrefix = "qengine backup "
	magic       = magicPrefix + "1\n"
	headBytes   = 8
	frameBytes  = 256 << 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A Header says what a backup holds.
type Header struct {
	graph.BackupInfo
	// StoreFormat is the version of the keys and values.
	StoreFormat int `json:"store_format"`
}

// A Writer writes a backup. Its first error stays.
type Writer struct {
	out      io.Writer
	frame    []byte
	checksum uint32
	written  int64
	err      error
}

// NewWriter begins a backup.
func NewWriter(out io.Writer, header Header) *Writer {
	w := &Writer{out: out, frame: make([]byte, headBytes, headBytes+frameBytes)}
	text, err := json.Marshal(header)
	w.err = err
	w.write([]byte(magic))
	w.field(text)
	return w
}

// Put adds a key, which must come after the last one.
func (w *Writer) Put(key, value []byte) error {
	w.field(key)
	w.field(value)
	return w.err
}

// Finish ends the backup, and returns its size.
func (w *Writer) Finish() (int64, error) {
	if len(w.frame) > headBytes {
		w.endFrame()
	}
	w.endFrame()
	return w.written, w.err
}

func (w *Writer) field(content []byte) {
	var length [binary.MaxVarintLen64]byte
	w.add(binary.AppendUvarint(length[:0], uint64(len(content))))
	w.add(content)
}

func (w *Writer) add(content []byte) {
	for len(content) > 0 {
		n := min(len(content), cap(w.frame)-len(w.frame))
		if w.frame, content = append(w.frame, content[:n]...), content[n:]; len(w.frame) == cap(w.frame) {
			w.endFrame()
		}
	}
}

func (w *Writer) endFrame() {
	binary.LittleEndian.PutUint32(w.frame, uint32(len(w.frame)-headBytes))
	w.checksum = nextChecksum(w.checksum, w.frame[:4], w.frame[headBytes:])
	binary.LittleEndian.PutUint32(w.frame[4:], w.checksum)
	w.write(w.frame)
	w.frame = w.frame[:headBytes]
}

func nextChecksum(last uint32, length, content []byte) uint32 {
	return crc32.Update(crc32.Update(last, castagnoli, length), castagnoli, content)
}

func (w *Writer) write(data []byte) {
	if w.err == nil {
		_, w.err = w.out.Write(data)
		w.written += int64(len(data))
	}
}
