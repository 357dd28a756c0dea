package server

import (
	"context"

	"github.com/lockstep-cache/lockstep/internal/catalog"
)

func sealedConnectionColumns() []catalog.SealedColumn { return nil }

type connectionParts struct{}

func (s *Server) wireConnections(context.Context) error { return nil }
