package server

import "context"

func (s *Server) wireGateways(context.Context) error { return nil }
