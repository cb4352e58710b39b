package cluster

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
)

// A checkpoint travels as a tar archive, which is made and taken apart as it flows.

const tarBlock = 512

// packFolder returns the archive of a folder of files, and its size. Closing it calls done.
func packFolder(dir string, done func()) (archive io.ReadCloser, size int64, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, 0, err
	}
	headers := make([]*tar.Header, len(entries))
	size = 2 * tarBlock // the end
	for i, e := range entries {
		info, err := e.Info()
		if err != nil {
			return nil, 0, err
		}
		headers[i] = &tar.Header{Name: e.Name(), Size: info.Size(), Mode: 0o600, Format: tar.FormatGNU}
		size += tarBlock + (info.Size()+tarBlock-1)/tarBlock*tarBlock
	}
	r, w := io.Pipe()
	p := &packer{PipeReader: r}
	p.packing.Go(func() {
		defer done()
		w.CloseWithError(pack(tar.NewWriter(w), dir, headers))
	})
	return p, size, nil
}

type packer struct {
	*io.PipeReader
	packing sync.WaitGroup
}

func (p *packer) Close() error {
	defer p.packing.Wait()
	return p.PipeReader.Close()
}

func pack(w *tar.Writer, dir string, headers []*tar.Header) error {
	for _, header := range headers {
		if err := w.WriteHeader(header); err != nil {
			return err
		}
		f, err := os.Open(filepath.Join(dir, header.Name))
		if err != nil {
			return err
		}
		_, err = io.Copy(w, f)
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
	return w.Close()
}

// An unpacker writes the files of an archive. They are durable once Close has returned nil.
type unpacker struct {
	*io.PipeWriter
	unpacking sync.WaitGroup
	err       error
}

func unpackInto(dir string) *unpacker {
	r, w := io.Pipe()
	u := &unpacker{PipeWriter: w}
	u.unpacking.Go(func() {
		u.err = unpack(tar.NewReader(r), dir)
		r.CloseWithError(u.err)
	})
	return u
}

func (u *unpacker) Close() error {
	u.CloseWithError(io.ErrUnexpectedEOF) // a whole archive is never read so far
	u.unpacking.Wait()
	return u.err
}

func unpack(r *tar.Reader, dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	for {
		header, err := r.Next()
		if errors.Is(err, io.EOF) {
			return syncFolder(dir)
		} else if err != nil {
			return err
		}
		if header.Typeflag != tar.TypeReg || !filepath.IsLocal(header.Name) || filepath.Base(header.Name) != header.Name {
			return fmt.Errorf("the snapshot holds %.100q, which is not a file of a store", header.Name)
		}
		f, err := os.OpenFile(filepath.Join(dir, header.Name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		_, err = io.Copy(f, r)
		if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
			return err
		}
	}
}
