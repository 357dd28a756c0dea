package analysis

import (
	"fmt"
	"slices"
)

// maxScopes bounds the queries within a query, each reference to a view or a CTE counted
// by itself. maxUses does the same for tables.
const maxScopes, maxUses = 256, 64

// The kinds of an entry in a query's range table.
const (
	rangeRelation = 0
	rangeSubquery = 1
	rangeJoin     = 2
	rangeFunction = 3
	rangeValues   = 5
	rangeCTE      = 6
	rangeResult   = 8
	rangeGroup    = 9
)

// An analyser gathers what one query depends on.
type analyser struct {
	catalog
	preamble string // of each statement that takes the query's parameters

	scopes     int
	uses       []*use
	views      []uint32
	equalities []*equality

	functions, operators, types []uint32
	fromText                    []uint32 // the types to which text is cast
	userFunctions               bool
}

type use struct {
	table    *relation
	reads    map[int]bool // by column number, with zero for the whole row
	narrowed []*equality  // nil until it is
	index    int          // in Result.Uses
}

// A scope is one query, subquery, or reference to a view or a CTE.
type scope struct {
	*analyser
	query  *node
	parent *scope
	// narrows is false inside a recursive CTE.
	narrows bool

	// These go by the index in the range table, which begins at 1.
	uses       map[int]*use
	subqueries map[int]*scope

	sublinks map[*node]*scope
	demanded map[*node]bool // the expressions that have been visited on demand
}

// enter visits all of a query that decides which rows it has. The columns of its output
// are visited only when they are demanded, since a view often has more than are used.
func (a *analyser) enter(query *node, parent *scope, narrows bool) *scope {
	s := &scope{
		analyser: a, parent: parent, narrows: narrows,
		uses: map[int]*use{}, subqueries: map[int]*scope{}, sublinks: map[*node]*scope{}, demanded: map[*node]bool{},
	}
	if a.scopes++; a.scopes > maxScopes {
		a.fail(fmt.Errorf("the query has more than %d subqueries and references to views and CTEs", maxScopes))
	}
	if !query.is("QUERY") {
		a.fail(errUnknownTree)
	}
	if a.checkNode(query); a.err != nil {
		return s
	}
	s.query = query

	for _, index := range s.ranges() {
		s.open(index)
	}
	for _, f := range query.fields {
		if !slices.Contains([]string{"rtable", "rteperminfos", "cteList", "targetList"}, f.name) {
			s.visit(f.value)
		}
	}
	for _, target := range query.get("targetList").list() {
		if !s.passesRows() || target.int("ressortgroupref") != 0 {
			s.demand(target)
		}
	}
	if query.get("setOperations") != nil {
		for _, arm := range s.subqueries {
			arm.demandAll()
		}
	}
	if narrows && a.err == nil {
		s.findEqualities(query.get("jointree"))
	}
	return s
}

// ranges returns the indexes of the range table's entries that are in use. A view's
// own two entries before Postgres 16 are not.
func (s *scope) ranges() []int {
	indexes := rangesBelow(s.query.get("jointree"))
	for i, entry := range s.query.get("rtable").list() {
		if kind := entry.int("rtekind"); kind == rangeGroup || kind == rangeSubquery && s.query.get("setOperations") != nil {
			indexes = append(indexes, i+1)
		}
	}
	return indexes
}

// rangesBelow returns the indexes at the leaves of a join tree.
func rangesBelow(tree *node) (indexes []int) {
	if tree.is("RANGETBLREF") {
		return []int{tree.int("rtindex")}
	}
	for _, branch := range branches(tree) {
		indexes = append(indexes, rangesBelow(branch)...)
	}
	return indexes
}

func branches(tree *node) []*node {
	if tree.is("JOINEXPR") {
		return []*node{tree.get("larg"), tree.get("rarg")}
	}
	return tree.get("fromlist").list()
}

func (s *scope) entry(index int) *node { return s.query.get("rtable").item(index - 1) }

func (s *scope) open(index int) {
	entry := s.entry(index)
	if s.checkNode(entry); s.err != nil {
		return
	}
	switch entry.int("rtekind") {
	case rangeRelation:
		s.openRelation(index, s.relation(entry.oid("relid")))
		s.visit(entry.get("tablesample")) // which is refused
	case rangeSubquery:
		s.subqueries[index] = s.enter(entry.get("subquery"), s, s.narrows)
	case rangeCTE:
		if !entry.flag("self_reference") {
			s.openCTE(index, entry)
		}
	case rangeFunction:
		s.visit(entry.get("functions"))
	case rangeValues:
		s.visit(entry.get("values_lists"))
	case rangeGroup:
		s.visit(entry.get("groupexprs"))
	case rangeResult:
	default:
		s.fail(refusal("XMLTABLE or JSON_TABLE", "which Lockstep cannot analyse", "Select the document, and take it apart in Scan"))
	}
}

func (s *scope) openRelation(index int, r *relation) {
	switch s.checkRelation(r); {
	case s.err != nil:
	case r.kind == "v":
		if !slices.Contains(s.views, r.oid) {
			s.views = append(s.views, r.oid)
		}
		s.subqueries[index] = s.enter(r.query, nil, s.narrows)
	case len(s.analyser.uses) == maxUses:
		s.fail(fmt.Errorf("the query mentions tables more than %d times", maxUses))
	default:
		s.uses[index] = &use{table: r, reads: map[int]bool{}}
		s.analyser.uses = append(s.analyser.uses, s.uses[index])
	}
}

func (s *scope) openCTE(index int, entry *node) {
	owner := s.above(entry.int("ctelevelsup"))
	for _, cte := range owner.query.get("cteList").list() {
		if s.checkNode(cte); cte.get("ctename").text() != entry.get("ctename").text() {
			continue
		}
		recursive := cte.flag("cterecursive")
		if body := s.enter(cte.get("ctequery"), owner, s.narrows && !recursive); recursive {
			body.demandAll() // SEARCH and CYCLE add columns that the body lacks.
		} else {
			s.subqueries[index] = body
		}
		return
	}
	s.fail(errUnknownTree)
}

func (s *scope) above(levels int) *scope {
	for ; levels > 0; levels-- {
		if s.parent == nil {
			s.fail(errUnknownTree)
			break
		}
		s = s.parent
	}
	return s
}

// passesRows reports whether each row of the output comes from one row of the FROM clause,
// whatever other rows there are.
func (s *scope) passesRows() bool {
	for _, name := range []string{"groupClause", "groupingSets", "havingQual", "distinctClause", "limitOffset", "limitCount", "setOperations"} {
		if s.query.get(name) != nil {
			return false
		}
	}
	return !s.query.flag("hasAggs") && !s.query.flag("hasWindowFuncs") && !s.query.flag("hasTargetSRFs")
}

func (s *scope) target(number int) *node {
	for _, target := range s.query.get("targetList").list() {
		if target.int("resno") == number {
			return target
		}
	}
	return nil
}

func (s *scope) demand(expression *node) {
	if !s.demanded[expression] {
		s.demanded[expression] = true
		s.visit(expression)
	}
}

func (s *scope) demandAll() { s.demandOf(s.query.get("targetList"), 0) }

// demandOf demands the item of a list that has a column's number, or all for zero.
func (s *scope) demandOf(columns *node, number int) {
	for i, column := range columns.list() {
		if number == 0 || number == i+1 {
			s.demand(column)
		}
	}
}

// visit notes all that an expression reads and calls.
func (s *scope) visit(n *node) {
	if n == nil || s.err != nil {
		return
	}
	if n.kind != "" {
		s.checkNode(n)
	}
	switch n.kind {
	case "QUERY":
		s.fail(errUnknownTree)
	case "VAR":
		s.above(n.int("varlevelsup")).read(n.int("varno"), n.int("varattno"))
	case "SUBLINK":
		s.visit(n.get("testexpr"))
		s.sublinks[n] = s.enter(n.get("subselect"), s, s.narrows)
		if n.int("subLinkType") != existsSublink { // EXISTS (SELECT * …) reads no column.
			s.sublinks[n].demandAll()
		}
	default:
		for _, f := range n.fields {
			s.visit(f.value)
		}
		for _, item := range n.items {
			s.visit(item)
		}
	}
}

func (s *scope) read(index, number int) {
	switch entry := s.entry(index); {
	case number < 0:
		s.fail(refusal("a system column, such as xmin or ctid", "which changes with no write", "Use the table's key"))
	case s.uses[index] != nil:
		s.uses[index].reads[number] = true
	case s.subqueries[index] != nil:
		inner := s.subqueries[index]
		inner.demandOf(inner.query.get("targetList"), number)
	case entry.int("rtekind") == rangeJoin:
		s.checkNode(entry)
		s.demandOf(entry.get("joinaliasvars"), number)
	case entry.int("rtekind") == rangeRelation || entry.int("rtekind") == rangeSubquery:
		s.fail(errUnknownTree) // It should have been opened.
	}
}
