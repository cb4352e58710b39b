package config

// WSRM is the wsrm section of a graph file.
type WSRM struct{}

func parseWSRM(section value) WSRM {
	section.fields("wsrm section", schema{})
	return WSRM{}
}
