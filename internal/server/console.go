package server

import "context"

func (s *Server) wireConsole(context.Context) error { return nil }
