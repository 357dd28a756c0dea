package gateway

import (
	"context"
	"slices"
	"sync"

	"go.opentelemetry.io/otel/metric"

	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Directory is a replica's gateways: those of its own file, and those that only the
// applied rules name. The latter have no port.
type Directory struct {
	edge *edge.Edge
	book *ruleset.Book
	// own are the HTTP gateways of the replica's file. It is filled before requests are served.
	own     map[string]*Gateway
	applied sync.Map // of *Gateway, by name

	mu  sync.Mutex
	all []*common
}

// NewDirectory returns a Directory of the book's gateways.
func NewDirectory(e *edge.Edge, book *ruleset.Book, meters metric.MeterProvider) (*Directory, error) {
	d := &Directory{edge: e, book: book, own: map[string]*Gateway{}}
	return d, d.observe(meters)
}

// Add adds an HTTP gateway of the replica's own file.
func (d *Directory) Add(cfg Config) *Gateway {
	d.own[cfg.Name] = &Gateway{d.enter(cfg)}
	return d.own[cfg.Name]
}

// enter returns the gateway of cfg's name, which it makes if there is none.
func (d *Directory) enter(cfg Config) *common {
	d.mu.Lock()
	defer d.mu.Unlock()
	if i := slices.IndexFunc(d.all, func(g *common) bool { return g.cfg.Name == cfg.Name }); i >= 0 {
		return d.all[i]
	}
	g := newCommon(cfg, d.edge, d.book)
	d.all = append(d.all, g)
	return g
}

func (d *Directory) list() []*common {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.all)
}

// find returns an HTTP gateway.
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
		g, _ = d.applied.LoadOrStore(c.Name, &Gateway{d.enter(Config{Name: c.Name})})
	}
	return g.(*Gateway), nil
}
