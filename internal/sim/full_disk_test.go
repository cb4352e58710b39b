package sim_test

import (
	"net/http"
	"testing"

	"github.com/queuegraph/qengine/internal/testbin"
)

func TestDaemonOnAFullDiskRefusesPublishesAndDelivers(t *testing.T) {
	d := testbin.Start(t)
	d.Run("queue", "declare", "jobs")
	d.Run("pub", "jobs", "earlier")
	d.Restart("--min-free", "1000TB")

	response, err := http.Post(d.HTTP+"/v1/queues/jobs/messages", "", nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if got := d.Run("sub", "jobs", "--count", "1"); response.StatusCode != http.StatusInsufficientStorage || got != "earlier\n" {
		t.Errorf("the publish got %s, and the consumer %q", response.Status, got)
	}
}
