package session

import (
	"cmp"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// Finally returns the result of a query, with finish called once when the rows end.
// An error from finish, such as that of the commit, becomes the rows' own.
func Finally(rows pgx.Rows, err error, finish func() error) (pgx.Rows, error) {
	if err != nil {
		_ = finish() // The first error is the one to report.
		return Failed(err)
	}
	return &finishingRows{Rows: rows, finish: finish}, nil
}

type finishingRows struct {
	pgx.Rows
	finish func() error // nil once it has run
	err    error
}

func (r *finishingRows) Next() bool {
	more := r.Rows.Next()
	if !more {
		r.Close()
	}
	return more
}

func (r *finishingRows) Close() {
	if r.finish != nil {
		r.Rows.Close()
		r.err, r.finish = r.finish(), nil
	}
}

func (r *finishingRows) Err() error { return cmp.Or(r.Rows.Err(), r.err) }

// Failed returns err as pgx does: also as empty rows, for callers that look only there.
func Failed(err error) (pgx.Rows, error) { return failedRows{err}, err }

type failedRows struct{ err error }

func (failedRows) Close()                                       {}
func (failedRows) Next() bool                                   { return false }
func (failedRows) CommandTag() pgconn.CommandTag                { return pgconn.CommandTag{} }
func (failedRows) FieldDescriptions() []pgconn.FieldDescription { return nil }
func (failedRows) RawValues() [][]byte                          { return nil }
func (failedRows) Conn() *pgx.Conn                              { return nil }
func (failedRows) TypeMap() *pgtype.Map                         { return nil }
func (r failedRows) Err() error                                 { return r.err }
func (r failedRows) Scan(...any) error                          { return r.err }
func (r failedRows) Values() ([]any, error)                     { return nil, r.err }

// FirstRow turns the result of Query into that of QueryRow.
func FirstRow(rows pgx.Rows, _ error) pgx.Row { return firstRow{rows} }

type firstRow struct{ rows pgx.Rows }

func (r firstRow) Scan(dest ...any) error {
	_, err := pgx.CollectOneRow(r.rows, func(row pgx.CollectableRow) (struct{}, error) { return struct{}{}, row.Scan(dest...) })
	return err
}
