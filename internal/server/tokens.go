package server

import (
	"context"

	"github.com/lockstep-cache/lockstep/internal/catalog"
)

func sealedTokenColumns() []catalog.SealedColumn { return nil }

type tokenParts struct{}

func (s *Server) wireTokens(context.Context) error { return nil }
