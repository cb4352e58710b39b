package natsapi

// Backlog returns how many bytes wait for Go clients to confirm them.
func (s *Service) Backlog() (bytes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, ses := range s.sessions {
		bytes += ses.stream.Backlog()
	}
	return bytes
}
