package analysis

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

func refusal(part, why, instead string) error {
	return fmt.Errorf("the query uses %s, %s. %s", part, why, instead)
}

func dependsOnTime(part string) error {
	return refusal(part, "so its result changes with the time", "Select the time at which a row expires and give it in Query.ExpiresAt, or pass a time as a parameter")
}

func dependsOnSession(part string) error {
	return refusal(part, "so its result depends on the session, while a cache serves every caller alike", "Pass the value as a parameter")
}

// known has the kinds of node that the analysis understands, and the fields that it relies on.
// Those without fields mean nothing but what their parts do.
var known = map[string]string{
	"QUERY": "commandType hasAggs hasWindowFuncs hasTargetSRFs hasModifyingCTE cteList rtable jointree targetList " +
		"groupClause groupingSets havingQual distinctClause limitOffset limitCount rowMarks setOperations",
	"RTE": "rtekind", "RANGETBLENTRY": "rtekind", "RANGETBLREF": "rtindex", "COMMONTABLEEXPR": "ctename ctequery cterecursive",
	"FROMEXPR": "fromlist quals", "JOINEXPR": "jointype larg rarg quals", "TARGETENTRY": "expr resno ressortgroupref",
	"VAR": "varno varattno varlevelsup vartype", "PARAM": "paramkind paramid paramtype", "CONST": "consttype constisnull constvalue",
	"FUNCEXPR": "funcid args", "AGGREF": "aggfnoid", "WINDOWFUNC": "winfnoid", "ROWCOMPAREEXPR": "opnos",
	"OPEXPR": "opno inputcollid args", "SCALARARRAYOPEXPR": "opno useOr inputcollid args", "DISTINCTEXPR": "opno", "NULLIFEXPR": "opno",
	"BOOLEXPR": "boolop args", "SUBLINK": "subLinkType testexpr subselect", "RELABELTYPE": "arg resulttype", "COERCEVIAIO": "resulttype",

	"ALIAS": "", "RANGETBLFUNCTION": "", "SETOPERATIONSTMT": "", "SORTGROUPCLAUSE": "", "GROUPINGSET": "", "GROUPINGFUNC": "",
	"WINDOWCLAUSE": "", "NAMEDARGEXPR": "", "SUBSCRIPTINGREF": "", "FIELDSELECT": "", "ARRAYCOERCEEXPR": "", "CONVERTROWTYPEEXPR": "",
	"COLLATE": "", "COLLATEEXPR": "", "CASE": "", "CASEEXPR": "", "WHEN": "", "CASEWHEN": "", "CASETESTEXPR": "", "ARRAY": "", "ARRAYEXPR": "",
	"ROW": "", "ROWEXPR": "", "COALESCE": "", "COALESCEEXPR": "", "MINMAX": "", "MINMAXEXPR": "", "NULLTEST": "", "BOOLEANTEST": "",
	"COERCETODOMAIN": "", "JSONCONSTRUCTOREXPR": "", "JSONVALUEEXPR": "", "JSONFORMAT": "", "JSONRETURNING": "", "JSONISPREDICATE": "",

	"ROWCOMPARE": "opnos", // Some kinds have a shorter name before Postgres 15.
}

const (
	selectCommand = 1
	// The SQL value functions from this one on tell of the session, and the others the time.
	currentRole = 9
)

// checkNode refuses a struct that is unknown or unsafe, and notes its functions and types.
func (a *analyser) checkNode(n *node) {
	if n == nil {
		a.fail(errUnknownTree)
		return
	}
	fields, isKnown := known[n.kind]
	switch {
	case n.is("SQLVALUEFUNCTION") && n.int("op") < currentRole:
		a.fail(dependsOnTime("CURRENT_TIMESTAMP, CURRENT_DATE or the like"))
	case n.is("SQLVALUEFUNCTION"):
		a.fail(dependsOnSession("CURRENT_USER, CURRENT_SCHEMA or the like"))
	case n.is("TABLESAMPLECLAUSE"):
		a.fail(refusal("TABLESAMPLE", "which picks rows at random", "Filter by a column"))
	case !isKnown:
		a.fail(refusal("an expression of the kind "+n.kind, "which Lockstep cannot analyse", "Select its inputs, and work it out in Scan"))
	case slices.ContainsFunc(strings.Fields(fields), func(name string) bool { return n.field(name) == nil }):
		a.fail(errUnknownTree)
	case n.is("QUERY") && (n.int("commandType") != selectCommand || n.flag("hasModifyingCTE")):
		a.fail(refusal("INSERT, UPDATE, DELETE or MERGE", "and a cached query must only read", "Write with Node.Transact"))
	case n.is("QUERY") && n.get("rowMarks") != nil:
		a.fail(refusal("FOR UPDATE or FOR SHARE", "and a cache takes no lock", "Leave that clause out"))
	case n.is("COERCEVIAIO"):
		a.fromText = append(a.fromText, n.oid("resulttype"))
	}
	for _, f := range n.fields {
		switch f.name {
		case "funcid", "aggfnoid", "winfnoid":
			a.functions = append(a.functions, n.oid(f.name))
		case "opno":
			a.operators = append(a.operators, n.oid(f.name))
		case "opnos":
			for _, operator := range f.value.list() {
				a.operators = append(a.operators, uint32(operator.number()))
			}
		case "vartype", "consttype", "paramtype", "resulttype", "funcresulttype", "array_typeid", "row_typeid":
			a.types = append(a.types, n.oid(f.name))
		}
	}
}

func (a *analyser) checkRelation(r *relation) {
	const unseen = "whose changes no trigger sees"
	switch {
	case r.system:
		a.fail(refusal("the catalog "+r.name, unseen, "Copy what you need to a table"))
	case r.temporary:
		a.fail(dependsOnSession("the temporary table or view " + r.name))
	case r.kind == "m":
		a.fail(refusal("the materialized view "+r.name, unseen, "Cache its query instead"))
	case r.kind == "f":
		a.fail(refusal("the foreign table "+r.name, unseen, "Copy what you need to a table"))
	case r.kind != "r" && r.kind != "p" && r.kind != "v":
		a.fail(refusal("the sequence "+r.name, unseen, "Read it without the cache"))
	}
}

var (
	// formatting matches the stable functions of Postgres that depend only on the settings of session.Loads.
	formatting = regexp.MustCompile(`^(jsonb?_(agg|object_agg|build)\w*|to_jsonb?|(row|array)_to_json|array_to_string|concat(_ws)?|format|` +
		`anytextcat|textanycat|quote_(literal|nullable)|to_(char|number|date|timestamp)|date_(part|trunc|add|subtract)|extract|` +
		`date|time|timestamp|timestamptz|make_timestamptz|generate_series|overlaps|length|convert(_from|_to)?|enum_(first|last|range)|` +
		`(date|timestamp|timestamptz|interval)_(eq|ne|lt|le|gt|ge|cmp|pl|mi)_\w+)$`)
	clocks    = regexp.MustCompile(`^(now|age|timeofday|(clock|statement|transaction)_timestamp)$`)
	sequences = regexp.MustCompile(`^(nextval|currval|lastval|setval)$`)
)

// functionsSQL also follows a user's aggregate to its parts, which pg_proc calls immutable regardless.
const functionsSQL = `
	WITH called(oid) AS (SELECT unnest($1::oid[]) UNION SELECT oprcode FROM pg_operator WHERE oid = ANY ($2))
	SELECT json_agg(json_build_object('Name', proname, 'Volatility', provolatile, 'BuiltIn', p.oid < 16384, 'Compiled', lanname IN ('c', 'internal'))
	                ORDER BY p.oid)
	FROM pg_proc p JOIN pg_language l ON l.oid = prolang
	WHERE p.oid IN (TABLE called UNION ALL
	                SELECT unnest(ARRAY[aggtransfn, aggfinalfn, aggmtransfn, aggminvtransfn, aggmfinalfn, aggcombinefn]::oid[])
	                FROM pg_aggregate WHERE aggfnoid::oid >= 16384 AND aggfnoid::oid IN (TABLE called))`

func (a *analyser) checkFunctions() {
	var called []struct {
		Name, Volatility  string
		BuiltIn, Compiled bool
	}
	a.scan(functionsSQL, []any{a.functions, a.operators}, &called)
	for _, f := range called {
		switch name := f.Name + "()"; {
		case f.Volatility == "i":
			a.userFunctions = a.userFunctions || !f.BuiltIn && !f.Compiled
		case !f.BuiltIn:
			a.fail(refusal("the function "+name, "which is not IMMUTABLE, and so may read anything", "Write its body into the query, or make it a view"))
		case f.Volatility == "s" && formatting.MatchString(f.Name):
		case clocks.MatchString(f.Name):
			a.fail(dependsOnTime(name))
		case f.Name == "current_setting":
			a.fail(dependsOnSession(name))
		case sequences.MatchString(f.Name):
			a.fail(refusal("a sequence, in "+name, "whose changes no trigger sees", "Read it without the cache"))
		case f.Volatility == "v":
			a.fail(refusal("the volatile function "+name, "which may differ on each call", "Call it outside the cache"))
		default:
			a.fail(refusal("the function "+name, "which depends on settings or on the catalog", "Use a form of it that is immutable, or work it out in Scan"))
		}
	}
}

var (
	// quotedOrComment finds the string literals of a user's SQL, in its one group.
	quotedOrComment = regexp.MustCompile(`(?s)--[^\n]*|/\*.*?\*/|"[^"]*"|(\b[Ee]'(?:[^'\\]|\\.)*'|'[^']*'|\B\$(?:[A-Za-z_]\w*)?\$.*?\$(?:[A-Za-z_]\w*)?\$)`)
	clockWord       = regexp.MustCompile(`(?i)\b(now|today|tomorrow|yesterday)\b`)
)

// checkLiterals refuses a literal such as 'now' that stands for a time. Postgres replaces
// that as it parses, so the word is missing from the SQL that it prints.
func (a *analyser) checkLiterals(written, printed string) {
	lost := map[string]int{}
	for i, sql := range []string{written, printed} {
		for _, literal := range quotedOrComment.FindAllStringSubmatch(sql, -1) {
			for _, word := range clockWord.FindAllString(literal[1], -1) {
				lost[strings.ToLower(word)] += 1 - 2*i
			}
		}
	}
	for word, times := range lost {
		if times > 0 {
			a.fail(dependsOnTime("'" + word + "'"))
		}
	}
}

// typesSQL looks at the element of an array and the subtype of a range. A text search
// configuration is taken for fixed, as Postgres's own indexes take it.
const typesSQL = `
	WITH used AS (
		SELECT t.oid, e.typname AS name, e.typrelid AS relation, e.typtype IN ('d', 'e', 'r', 'm') AS defined,
		       e.typcategory = 'C' OR 'D' IN (SELECT typcategory FROM pg_type WHERE oid = e.oid OR oid IN (
		           SELECT rngsubtype FROM pg_range WHERE e.oid IN (rngtypid, rngmultitypid))) AS has_time
		FROM pg_type t JOIN pg_type e ON e.oid = CASE WHEN t.typcategory = 'A' AND t.typelem <> 0 THEN t.typelem ELSE t.oid END WHERE t.oid = ANY ($1))
	SELECT coalesce(min(name::text) FILTER (WHERE oid < 16384 AND (name ~ '^reg' AND name <> 'regconfig' OR name = 'aclitem')), ''),
	       coalesce(bool_or(has_time AND oid = ANY ($2)), false),
	       array_agg(DISTINCT relation) FILTER (WHERE relation >= 16384 AND relation <> ALL ($3)),
	       coalesce(bool_or(oid >= 16384 AND defined AND oid NOT IN (SELECT unnest(lockstep.types_of(rel)) FROM unnest($3::oid[]) rel)), false)
	FROM used`

// checkTypes returns what the query's own tables and views do not cover: the relations whose
// row types it names, and whether it names any other type of a user's.
func (a *analyser) checkTypes() (rowTypes []uint32, others bool) {
	relations := append([]uint32{}, a.views...)
	for _, u := range a.uses {
		relations = append(relations, u.table.oid)
	}
	var catalogType string
	var parsesTimes bool
	switch a.scan(typesSQL, []any{a.types, a.fromText, relations}, &catalogType, &parsesTimes, &rowTypes, &others); {
	case catalogType != "":
		a.fail(refusal("the type "+catalogType, "whose values are names from the catalog", "Store the name as text"))
	case parsesTimes:
		a.fail(refusal("a cast from text to a date, a time or a row", `which could be given "now"`, "Use to_date or to_timestamp, or a time.Time in the key"))
	}
	return rowTypes, others
}
