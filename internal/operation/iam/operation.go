package iam

import (
	"context"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/iam/shape"
)

// Operation is a row of the table: a method of Service as transports see it.
type Operation struct {
	// Service is iam or sts, and Name is AWS's name for the operation.
	Service, Name string
	Summary       string
	// Mutates says that it leaves an audit row and, unless it only issues a credential, is confirmed.
	Mutates bool
	// Unsigned says that its input holds the only credential that it needs.
	Unsigned bool
	Params   []shape.Field

	invoke func(context.Context, *Service, Caller, *shape.Node) (*shape.Node, error)
}

// Operations returns the table, by name.
func Operations() []Operation { return slices.Clone(operations) }

// Find returns the operation with the given name.
func Find(name string) (Operation, bool) {
	i, found := slices.BinarySearchFunc(operations, name, func(op Operation, name string) int { return strings.Compare(op.Name, name) })
	if !found {
		return Operation{}, false
	}
	return operations[i], true
}

// Invoke runs op with params, an object, and returns its result as one.
func (s *Service) Invoke(ctx context.Context, op Operation, c Caller, params *shape.Node) (*shape.Node, error) {
	return op.invoke(ctx, s, c, params)
}

// operations is filled by init, since the operations that it holds consult it.
var operations []Operation

func init() {
	operations = table()
	slices.SortFunc(operations, func(a, b Operation) int { return strings.Compare(a.Name, b.Name) })
}

type method[In, Out any] = func(*Service, context.Context, Caller, In) (Out, error)

func splitAction(action string) (service, name string) {
	service, name, _ = strings.Cut(action, ":")
	return service, name
}

// reads returns a method's rows: one for each of kinds, or just one if there are none.
func reads[In, Out any](action, summary string, m method[In, Out], kinds ...catalog.Kind) (rows []Operation) {
	if len(kinds) == 0 {
		kinds = []catalog.Kind{""}
	}
	for _, k := range kinds {
		kind := string(k)
		var blank In
		shape.SetKind(&blank, kind)
		op := Operation{Summary: strings.ReplaceAll(summary, "{kind}", kind), Params: shape.Describe(blank)}
		op.Service, op.Name = splitAction(shape.Expand(action, kind))
		op.invoke = func(ctx context.Context, s *Service, c Caller, params *shape.Node) (*shape.Node, error) {
			in := blank
			if err := shape.Bind(params, &in); err != nil {
				return nil, err
			}
			out, err := m(s, ctx, c, in)
			if err != nil {
				return nil, err
			}
			return shape.Render(out, kind), nil
		}
		rows = append(rows, op)
	}
	return rows
}

// writes is reads for a method that mutates.
func writes[In, Out any](action, summary string, m method[In, Out], kinds ...catalog.Kind) []Operation {
	rows := reads(action, summary, m, kinds...)
	for i := range rows {
		rows[i].Mutates = true
	}
	return rows
}

func unsigned(rows []Operation) []Operation {
	rows[0].Unsigned = true
	return rows
}
