package analysis

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// A catalog answers questions in the analysis's transaction. After an error it asks no
// more, and gives zero values.
type catalog struct {
	ctx context.Context
	tx  pgx.Tx
	err error

	relations map[uint32]*relation
	typeNames map[uint32]string
}

func (c *catalog) fail(err error) {
	if c.err == nil {
		c.err = err
	}
}

// exec takes one statement only.
func (c *catalog) exec(sql string) {
	if c.err == nil {
		_, c.err = c.tx.Conn().PgConn().ExecParams(c.ctx, sql, nil, nil, nil, nil).Close()
	}
}

// scan prepares nothing, since the session may be a pooler's.
func (c *catalog) scan(sql string, args []any, dest ...any) {
	if c.err == nil {
		c.err = c.tx.QueryRow(c.ctx, sql, append([]any{pgx.QueryExecModeDescribeExec}, args...)...).Scan(dest...)
	}
}

func (c *catalog) tree(text string) *node {
	if c.err != nil {
		return nil
	}
	n, err := parseTree(text)
	c.fail(err)
	return n
}

func (c *catalog) typeName(oid uint32) string {
	name, known := c.typeNames[oid]
	if !known {
		c.scan(`SELECT pg_catalog.format_type($1, -1)`, []any{oid}, &name)
		if c.typeNames == nil {
			c.typeNames = map[uint32]string{}
		}
		c.typeNames[oid] = name
	}
	return name
}

// A relation is a table, a view, or something that a cached query may not read.
type relation struct {
	oid       uint32
	name      string // qualified and quoted
	kind      string // as in pg_class
	system    bool
	temporary bool
	columns   map[int]column // by number
	unique    [][]int        // the columns of each unique index
	query     *node          // of a view
}

type column struct {
	Name string
	Type uint32
	// Readable is false if the node's role sees the column only through a view.
	Readable bool
}

const relationSQL = `
	SELECT format('%I.%I', nspname, relname), relkind::text, c.oid < 16384 OR nspname IN ('lockstep', 'information_schema'), relpersistence = 't',
	       (SELECT json_object_agg(attnum, json_build_object('Name', attname, 'Type', atttypid::bigint, 'Readable',
	                   has_column_privilege(c.oid, attnum, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE') AND NOT row_security_active(c.oid)))
	        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
	       (SELECT json_agg(indkey[0:indnkeyatts - 1] ORDER BY indnkeyatts, indexrelid) FROM pg_index WHERE indrelid = c.oid AND indisunique),
	       coalesce((SELECT ev_action::text FROM pg_rewrite WHERE ev_class = c.oid AND relkind = 'v' AND ev_type = '1'), '<>')
	FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = $1`

func (c *catalog) relation(oid uint32) *relation {
	if r := c.relations[oid]; r != nil {
		return r
	}
	r, rule := &relation{oid: oid}, ""
	c.scan(relationSQL, []any{oid}, &r.name, &r.kind, &r.system, &r.temporary, &r.columns, &r.unique, &rule)
	r.query = c.tree(rule).item(0)
	if c.relations == nil {
		c.relations = map[uint32]*relation{}
	}
	c.relations[oid] = r
	return r
}

// hashableSQL asks whether values that an operator finds equal get one tag, where $2 and
// $3 are the types of its operands before any cast that changes no byte.
//
//   - Each must be the operator's own type, and the operator must belong to that type's
//     default hash family. A citext that is compared as text would hash as citext.
//   - The comparison's collation must be the column's, unless both compare bytes.
const hashableSQL = `
	WITH RECURSIVE base(is_left, oid) AS (
		VALUES (true, $2::oid), (false, CASE WHEN $4 THEN (SELECT typelem FROM pg_type WHERE oid = $3::oid) ELSE $3::oid END)
		UNION ALL SELECT is_left, typbasetype FROM base JOIN pg_type USING (oid) WHERE typtype = 'd'
	), operand AS (
		SELECT is_left, CASE WHEN typtype = 'e' THEN 'anyenum'::regtype::oid WHEN oid = 'varchar'::regtype THEN 'text'::regtype::oid ELSE oid END AS type
		FROM base JOIN pg_type USING (oid) WHERE typtype <> 'd')
	SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname),
	       coalesce((SELECT format(' COLLATE %s.%I', collnamespace::regnamespace, collname) FROM pg_collation WHERE oid = attcollation), ''),
	       (attcollation = $5 OR NOT EXISTS (SELECT FROM pg_collation WHERE oid IN (attcollation, $5) AND NOT collisdeterministic))
	       AND EXISTS (
	           SELECT FROM pg_amop JOIN pg_am am ON am.oid = amopmethod AND amname = 'hash'
	           WHERE amopopr = o.oid AND 2 = (
	               SELECT count(*) FROM operand JOIN pg_opclass ON opcintype = type AND opcdefault AND opcfamily = amopfamily
	               JOIN pg_amproc ON amprocfamily = opcfamily AND amproclefttype = type AND amprocnum = 2
	               WHERE type = CASE WHEN is_left THEN oprleft ELSE oprright END))
	FROM pg_operator o, pg_attribute WHERE o.oid = $1 AND attrelid = $6 AND attnum = $7`
