package console

import "github.com/queuegraph/qengine/graph"

// A finding stands for all of one cause in one queue, such as each of its slow consumers.
type finding struct {
	graph.Finding
	Alike int `json:"alike,omitempty"` // how many others
}

func mergeAlike(all []graph.Finding) []finding {
	type kind struct {
		cause graph.Cause
		queue string
	}
	merged, places := []finding{}, map[kind]int{}
	for _, f := range all {
		if i, seen := places[kind{f.Cause, f.Queue}]; seen {
			merged[i].Alike++
		} else {
			places[kind{f.Cause, f.Queue}] = len(merged)
			merged = append(merged, finding{Finding: f})
		}
	}
	return merged
}

// troubleByQueue says of each bottleneck how it is marked.
func troubleByQueue(findings []graph.Finding) map[string]string {
	trouble := map[string]string{}
	for _, f := range findings {
		if trouble[f.Queue] != troubleOf(true) {
			trouble[f.Queue] = troubleOf(f.Stuck && f.Cause != graph.CauseDeadLetters)
		}
	}
	return trouble
}

func troubleOf(stuck bool) string {
	if stuck {
		return "stuck"
	}
	return "slow"
}
