package gateway

import (
	"context"
	"sync"

	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Directory is a replica's HTTP gateways: those of its own file, and those that only the
// applied rules name. The latter have no port.
type Directory struct {
	edge *edge.Edge
	book *ruleset.Book

	own     map[string]*Gateway
	applied sync.Map // of *Gateway, by name
}

// NewDirectory returns a Directory of the book's gateways.
func NewDirectory(e *edge.Edge, book *ruleset.Book) *Directory {
	return &Directory{edge: e, book: book, own: map[string]*Gateway{}}
}

// Add adds a gateway of the replica's own file. Call it only before requests are served.
func (d *Directory) Add(cfg Config) *Gateway {
	g := &Gateway{newCommon(cfg, d.edge, d.book)}
	d.own[cfg.Name] = g
	return g
}

func (d *Directory) find(ctx context.Context, name string) (*Gateway, error) {
	if g := d.own[name]; g != nil {
		return g, nil
	}
	edition, err := d.book.Current(ctx)
	if err != nil {
		return nil, err
	}
	c := edition.Gateways[name]
	if c == nil || c.DynamoDB {
		return nil, noGateway(name)
	}
	g, known := d.applied.Load(c.Name)
	if !known {
		g, _ = d.applied.LoadOrStore(c.Name, &Gateway{newCommon(Config{Name: c.Name}, d.edge, d.book)})
	}
	return g.(*Gateway), nil
}
