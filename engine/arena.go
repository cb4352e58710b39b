package engine

const (
	slabBytes = 32 << 10
	// mostSpareSlabs bounds what a reusable arena keeps.
	mostSpareSlabs = 64
)

// An arena carves small records from slabs. A reusable one takes its slabs back
// once their records have been routed.
type arena struct {
	reusable bool
	rest     []byte // of the newest slab
	// filling is the slabs with records that wait to be routed, and routing those being routed.
	filling, routing, spare [][]byte
}

// room returns an empty slice with room for size bytes, to append one record to.
func (a *arena) room(size int) []byte {
	if cap(a.rest) >= size {
		return a.rest
	}
	if last := len(a.spare) - 1; last >= 0 {
		a.rest, a.spare = a.spare[last], a.spare[:last]
	} else {
		a.rest = make([]byte, 0, slabBytes)
	}
	if a.reusable {
		a.filling = append(a.filling, a.rest)
	}
	return a.rest
}

// use claims the record that was appended to room's result. It may have outgrown the slab.
func (a *arena) use(rec []byte) []byte {
	if len(rec) <= cap(a.rest) {
		a.rest = a.rest[len(rec):len(rec)]
	}
	return rec[:len(rec):len(rec)]
}

// turn says that all records so far go to be routed, and that those of the turn before are done with.
func (a *arena) turn() {
	a.spare = append(a.spare, a.routing[:min(len(a.routing), mostSpareSlabs-len(a.spare))]...)
	clear(a.routing)
	a.filling, a.routing, a.rest = a.routing[:0], a.filling, nil
}
