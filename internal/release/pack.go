package main

import (
	"archive/tar"
	"archive/zip"
	"compress/gzip"
	"debug/buildinfo"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"
)

// A member is one file of an archive.
type member struct {
	name string
	mode fs.FileMode
	data []byte
}

// shipped lists what goes from the checkout into each archive.
var shipped = []string{"README.md", "LICENSE", "docs/*", "deploy/*", "examples/*.yaml"}

// pack writes the archive of a built program into out, and returns its path.
// Name, licences and times all come from what the program says of its build, so one commit gives the same bytes each time.
func pack(checkout, program, out string) (string, error) {
	info, err := buildinfo.ReadFile(program)
	if err != nil {
		return "", err
	}
	system := setting(info, "GOOS")
	folder := strings.Join([]string{"qengine", strings.Trim(info.Main.Version, "()"), system, setting(info, "GOARCH")}, "_")
	programName, extension, write := "qengine", ".tar.gz", writeTar
	if system == "windows" {
		programName, extension, write = "qengine.exe", ".zip", writeZip
	}
	binary, readErr := os.ReadFile(program)
	notices, noticesErr := thirdPartyNotices(checkout, info)
	members, membersErr := readShipped(os.DirFS(checkout))
	if err := errors.Join(readErr, noticesErr, membersErr, os.MkdirAll(out, 0o755)); err != nil {
		return "", err
	}
	members = append(members, member{programName, 0o755, binary}, member{"THIRD-PARTY-LICENSES.txt", 0o644, notices})
	for i := range members {
		members[i].name = path.Join(folder, members[i].name)
	}
	modified, err := time.Parse(time.RFC3339, setting(info, "vcs.time"))
	if err != nil {
		modified = time.Now() // it was built outside a repository
	}
	f, err := os.Create(filepath.Join(out, folder+extension))
	if err != nil {
		return "", err
	}
	return f.Name(), errors.Join(write(f, members, modified), f.Close())
}

func readShipped(checkout fs.FS) (members []member, err error) {
	for _, pattern := range shipped {
		names, _ := fs.Glob(checkout, pattern) // the patterns are well formed
		if len(names) == 0 {
			return nil, errors.New("there is no " + pattern + ": run this from the top of a checkout")
		}
		for _, name := range names {
			data, err := fs.ReadFile(checkout, name)
			if err != nil {
				return nil, err
			}
			members = append(members, member{name, 0o644, data})
		}
	}
	return members, nil
}

func writeTar(w io.Writer, members []member, modified time.Time) error {
	zipped := gzip.NewWriter(w)
	archive := tar.NewWriter(zipped)
	for _, m := range members {
		if err := archive.WriteHeader(&tar.Header{Name: m.name, Mode: int64(m.mode), Size: int64(len(m.data)), ModTime: modified}); err != nil {
			return err
		}
		if _, err := archive.Write(m.data); err != nil {
			return err
		}
	}
	return errors.Join(archive.Close(), zipped.Close())
}

func writeZip(w io.Writer, members []member, modified time.Time) error {
	archive := zip.NewWriter(w)
	for _, m := range members {
		header := &zip.FileHeader{Name: m.name, Method: zip.Deflate, Modified: modified}
		header.SetMode(m.mode)
		f, err := archive.CreateHeader(header)
		if err != nil {
			return err
		}
		if _, err := f.Write(m.data); err != nil {
			return err
		}
	}
	return archive.Close()
}
