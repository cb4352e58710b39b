// Package soaptest checks envelopes against the official schemas.
package soaptest

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/internal/testenv"
)

// Dialects returns every combination of versions.
func Dialects() (all []soap.Dialect) {
	for _, rm := range []soap.RM{soap.RM10, soap.RM11} {
		for _, version := range []soap.Version{soap.SOAP11, soap.SOAP12} {
			for _, addressing := range []soap.Addressing{soap.Addressing2004, soap.Addressing2005} {
				all = append(all, soap.Dialect{SOAP: version, Addressing: addressing, RM: rm})
			}
		}
	}
	return all
}

// Validate fails the test for each envelope that xmllint finds invalid.
func Validate(t testing.TB, envelopes ...[]byte) {
	t.Helper()
	xmllint := testenv.Tool(t, "xmllint", "Debian's libxml2-utils")
	schemas := testenv.Shared(t, "wsrm", "schemas")
	if len(envelopes) == 0 {
		t.Fatal("there are no envelopes to validate")
	}
	dir, bySchema := t.TempDir(), map[string][]string{}
	for i, data := range envelopes {
		env, err := soap.Parse(data)
		if err != nil {
			t.Fatalf("%v in\n%s", err, data)
		}
		schema := "all-soap12"
		if env.SOAP == soap.SOAP11 {
			schema = "all-soap11"
		}
		if env.RM == soap.RM10 && env.Addressing == soap.Addressing2005 {
			schema += "-rm10-wsa200508"
		}
		file := filepath.Join(dir, fmt.Sprint(i, ".xml"))
		if err := os.WriteFile(file, data, 0o600); err != nil {
			t.Fatal(err)
		}
		bySchema[schema] = append(bySchema[schema], file)
	}
	for schema, files := range bySchema {
		cmd := exec.Command(xmllint, append([]string{"--nonet", "--noout", "--schema", filepath.Join(schemas, schema+".xsd")}, files...)...)
		cmd.Env = append(os.Environ(), "XML_CATALOG_FILES="+filepath.Join(schemas, "catalog.xml"))
		out, err := cmd.CombinedOutput()
		// A namespace error is printed without failing the run.
		for line := range bytes.Lines(out) {
			if bytes.Contains(line, []byte("error")) {
				t.Errorf("%s: %s", schema, line)
			}
		}
		if err != nil {
			t.Errorf("xmllint with %s: %v", schema, err)
		}
	}
}
