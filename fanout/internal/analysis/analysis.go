// Package analysis works out what the result of a query depends on.
//
// Postgres does the parsing. In a transaction that is rolled back, the query becomes the
// body of a temporary function, whose stored tree has every table, column, operator and
// function resolved. The analysis then has three steps:
//
//  1. walk.go finds each use of a table, through views, subqueries and CTEs, and the
//     columns that are read. refuse.go rejects whatever else the result could depend on.
//  2. narrow.go finds the uses of which only some rows matter, by the query's equalities.
//  3. reach.go writes the statement that finds those rows' keys for given parameters.
//
// The tree's format changes between versions of Postgres, so few fields are read, and a
// node that is not known is refused.
package analysis

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/fanout/internal/session"
)

const (
	maxSQLBytes = 64 << 10
	maxParams   = 32

	oldestVersion, newestVersion = 14, 18
)

// A Result is what a query depends on, as the catalog stood when it was analysed.
type Result struct {
	// SQL is the query with every name qualified and every * expanded, so that it means
	// the same in any session. Reach is empty if no use is narrowed.
	SQL, Reach string
	// Parse only takes the parameters, and so fails for values that their types cannot hold.
	Parse   string
	Params  []uint32 // their types
	Columns []string

	// Uses has each narrowed use after those from which it takes its keys.
	Uses []Use
	// Relations are the views that the query reads, and the relations whose row types it names.
	Relations []uint32
	// Schemas are those of the search path.
	Schemas []string
	// Definitions is set if the query names a user's function, or a user's type that none of its tables has.
	Definitions bool
}

// A Use is one mention of a table. Each reference to a view or a CTE has uses of its own.
type Use struct {
	Table uint32
	Name  string // qualified and quoted
	// Reads are the columns that the result depends on. Nil stands for the whole row.
	Reads []string
	// Keys are the columns by which the use is narrowed, or nil if all rows matter.
	Keys []string
	// Sources are the indexes of the uses whose rows give the values of Keys.
	Sources []int
	// Unbounded is set if Keys may have more than [MaxReach] values.
	Unbounded bool
}

// schemasSQL lists the search path. current_schemas would leave out a schema that has yet to be made.
const schemasSQL = `SELECT ARRAY(
	SELECT CASE name WHEN '$user' THEN current_user ELSE name::name END::text
	FROM regexp_matches(current_setting('search_path'), '"((?:[^"]|"")*)"|([^,\s]+)', 'g') WITH ORDINALITY m(part, place),
	     coalesce(replace(part[1], '""', '"'), lower(part[2])) name ORDER BY place)`

// Analyse resolves the query's names by a search path. It needs the right to make temporary
// objects, and leaves none behind.
func Analyse(ctx context.Context, conn *pgx.Conn, sql, searchPath string) (*Result, error) {
	if len(sql) > maxSQLBytes {
		return nil, fmt.Errorf("the SQL has %d bytes, and the most is %d", len(sql), maxSQLBytes)
	}
	tx, err := conn.BeginTx(ctx, pgx.TxOptions{BeginQuery: `BEGIN ISOLATION LEVEL READ COMMITTED;
		SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL standard_conforming_strings = on;` + string(session.Loads)})
	if err != nil {
		return nil, err
	}
	defer func() { _ = tx.Rollback(ctx) }() // After a failure pgx closes the connection.

	a := &analyser{catalog: catalog{ctx: ctx, tx: tx}}
	r := &Result{}
	a.scan(`SELECT pg_catalog.set_config('search_path', $1, true)`, []any{searchPath}, nil)
	a.scan(schemasSQL, nil, &r.Schemas)
	query := a.parse(sql, r)
	if a.err == nil {
		a.enter(query, nil, true).demandAll()
	}
	a.checkFunctions()
	rowTypes, otherTypes := a.checkTypes()
	r.Relations, r.Definitions = append(a.views, rowTypes...), otherTypes || a.userFunctions
	if a.err == nil {
		a.report(r)
	}
	return r, a.err
}

// quotedOrParam takes apart SQL as Postgres prints it, which has no comments and no other quotes.
var quotedOrParam = regexp.MustCompile(`'[^']*'|"[^"]*"|\$\d+`)

// parse returns the query's tree, and notes its text, parameters and columns in r.
func (a *analyser) parse(sql string, r *Result) *node {
	var version int
	a.scan(`SELECT current_setting('server_version_num')::int / 10000`, nil, &version)
	if version < oldestVersion || version > newestVersion {
		a.fail(fmt.Errorf("queries can be analysed on Postgres %d to %d, and this is %d; use CacheTable or cache.New", oldestVersion, newestVersion, version))
		return nil
	}
	described, err := a.tx.Conn().PgConn().Prepare(a.ctx, "", sql, nil) // which also refuses a second statement
	if err != nil {
		a.fail(session.ExplainRowSecurity(err))
		return nil
	}
	if r.Params = described.ParamOIDs; len(r.Params) > maxParams {
		a.fail(fmt.Errorf("the SQL has %d parameters, and the most is %d", len(r.Params), maxParams))
	}
	for _, field := range described.Fields {
		r.Columns = append(r.Columns, field.Name)
	}
	var params []string
	for _, oid := range r.Params {
		params = append(params, a.typeName(oid))
	}

	// The last parameter shows whether constants are stored as decodeConst expects.
	a.exec(`CREATE FUNCTION pg_temp.lockstep_query(` + strings.Join(append(params, "int DEFAULT 1"), ", ") + ") RETURNS void\nBEGIN ATOMIC\n" + sql + "\n; END")
	if session.HasState(a.err, session.InsufficientPrivilege) {
		a.err = fmt.Errorf("analysing a query needs GRANT TEMPORARY ON DATABASE: %w", a.err)
	}
	a.exec(`SET LOCAL search_path = pg_catalog, pg_temp`)
	var body, one, text string
	a.scan(`SELECT prosqlbody::text, proargdefaults::text, pg_get_function_sqlbody(oid) FROM pg_proc
		WHERE proname = 'lockstep_query' AND pronamespace = pg_my_temp_schema()`, nil, &body, &one, &text)
	statements := a.tree(body).item(0)
	a.typeNames = nil // They were spelt for the user's search path.
	if sql, _ := decodeConst(a.tree(one).item(0)); a.err == nil && sql != "1" {
		a.fail(errUnknownTree)
	}
	if a.err == nil && statements.len() != 1 {
		a.fail(errors.New("the SQL must be one SELECT"))
	}

	a.checkLiterals(sql, text)

	// Postgres prints no cast on a parameter, and pgx's simple protocol would put an untyped
	// literal in its place. The unused CTE lets a statement take parameters that it does not need.
	casts := make([]string, len(r.Params))
	for i, oid := range r.Params {
		casts[i] = fmt.Sprintf("$%d::%s", i+1, a.typeName(oid))
	}
	a.preamble = "WITH params AS (SELECT " + strings.Join(casts, ", ") + ")"
	text = strings.TrimSuffix(strings.TrimPrefix(text, "BEGIN ATOMIC\n"), ";\nEND")
	text = quotedOrParam.ReplaceAllStringFunc(text, func(token string) string {
		if n, err := strconv.Atoi(strings.TrimPrefix(token, "$")); err == nil && n <= len(casts) {
			return "(" + casts[n-1] + ")"
		}
		return token
	})
	r.Parse = a.preamble + " TABLE params"
	r.SQL = a.preamble + " SELECT * FROM (" + text + ") query"
	// Postgres fails a prepared statement whose columns change, so new columns get a new text.
	for _, field := range described.Fields {
		r.SQL += fmt.Sprintf(" /* %d %d */", field.DataTypeOID, field.TypeModifier)
	}
	return statements.item(0)
}
