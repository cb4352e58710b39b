package layout

// mostRemembered is the bytes of DOT in one generation: several of the largest drawings.
const mostRemembered = 1 << 20

// A memory keeps placements by their DOT. One that is not used for two generations is forgotten.
type memory struct {
	young, old map[string]*placement
	youngBytes int
}

func (m *memory) get(source string) *placement {
	if placed := m.young[source]; placed != nil {
		return placed
	}
	return m.old[source]
}

func (m *memory) put(source string, placed *placement) {
	if m.young[source] != nil {
		return
	}
	if m.young == nil || m.youngBytes+len(source) > mostRemembered {
		*m = memory{young: map[string]*placement{}, old: m.young}
	}
	m.young[source], m.youngBytes = placed, m.youngBytes+len(source)
}
