package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
)

func (a *app) auditCommand() *cobra.Command {
	var q admin.AuditQuery
	var descendants bool
	cmd := command("audit", "List who changed what, newest first", 0, func(ctx context.Context, _ []string) error {
		if q.Limit < 0 {
			return errors.New("--limit must not be negative")
		}
		if descendants {
			q.Include = admin.IncludeDescendants
		}
		for flag, text := range map[string]*string{"--since": &q.Since, "--until": &q.Until} {
			// An age is fixed here, or it would move between pages.
			if at, err := admin.ParseTime(*text); err != nil {
				return fmt.Errorf("%s %w", flag, err)
			} else if !at.IsZero() {
				*text = at.Format(time.RFC3339Nano)
			}
		}
		return a.audit(ctx, q)
	})
	flags := cmd.Flags()
	flags.StringVar(&q.AccountID, "account-id", "", `only this account's entries, or those of "default"`)
	flags.StringVar(&q.Credential, "credential", "", "only those made with this access key id, token id or console session")
	flags.BoolVar(&descendants, "descendants", false, "with --credential, also those of the credentials that descend from it")
	flags.StringVar(&q.Actor, "actor", "", "only those of this ARN, operator or service account")
	flags.StringVar(&q.Action, "action", "", "only this action, such as CreateUser")
	flags.StringVar(&q.Since, "since", "", "only from this time (2027-01-15T09:30:00Z, 2027-01-15) or age (12h, 7d) on")
	flags.StringVar(&q.Until, "until", "", "only before this time or age")
	flags.Int64Var(&q.Before, "before", 0, "only entries older than this id")
	flags.IntVar(&q.Limit, "limit", 0, "at most this many (default all)")
	return cmd
}

// audit prints each page as it comes, since the trail may not fit in memory.
func (a *app) audit(ctx context.Context, q admin.AuditQuery) error {
	shown, more := 0, true
	for more && (q.Limit == 0 || shown < q.Limit) {
		next := q
		next.Limit = min(cmp.Or(q.Limit, shown+admin.MaxAuditPage)-shown, admin.MaxAuditPage)
		page, err := a.auditPage(ctx, next)
		if err == nil {
			err = a.printAudit(page.Data, shown == 0)
		}
		if err != nil {
			return err
		}
		if shown, more = shown+len(page.Data), page.More && len(page.Data) > 0; more {
			q.Before = page.Data[len(page.Data)-1].ID
		}
	}
	if more {
		a.note("Stopped at --limit %d. For older entries, add --before %d.", q.Limit, q.Before)
	} else if shown == 0 {
		a.note("No entry matches.")
	}
	if !a.json {
		return nil
	}
	_, err := fmt.Fprintf(a.Stdout, "\n  ],\n  \"more\": %t\n}\n", more)
	return err
}

func (a *app) auditPage(ctx context.Context, q admin.AuditQuery) (admin.AuditPage, error) {
	query := url.Values{
		"account_id": {q.AccountID}, "credential": {q.Credential}, "include": {q.Include}, "actor": {q.Actor}, "action": {q.Action},
		"since": {q.Since}, "until": {q.Until}, "before": {fmt.Sprint(q.Before)}, "limit": {fmt.Sprint(q.Limit)},
	}
	return get[admin.AuditPage](ctx, a, "/management/audit?"+query.Encode())
}

func (a *app) printAudit(entries []catalog.AuditEntry, first bool) error {
	if !a.json {
		return show(a, entries, func(t table) { t.auditRows(entries, first) })
	}
	var text strings.Builder
	if first {
		text.WriteString("{\n  \"data\": [")
	}
	for i, e := range entries {
		if i > 0 || !first {
			text.WriteString(",")
		}
		entry, err := json.MarshalIndent(e, "    ", "  ")
		if err != nil {
			return err
		}
		text.WriteString("\n    " + string(entry))
	}
	_, err := fmt.Fprint(a.Stdout, text.String())
	return err
}

func (t table) auditRows(entries []catalog.AuditEntry, heading bool) {
	if heading {
		t.row("ID", "TIME", "ACTOR", "CREDENTIAL", "ADDRESS", "ACTION", "ACCOUNT", "TARGET", "DETAIL")
	}
	for _, e := range entries {
		var detail []string
		for _, key := range slices.Sorted(maps.Keys(e.Detail)) {
			detail = append(detail, key+"="+e.Detail[key])
		}
		address := "-"
		if e.SourceIP.IsValid() {
			address = e.SourceIP.String()
		}
		t.row(fmt.Sprint(e.ID), timestamp(e.OccurredAt), e.Actor, cmp.Or(e.Credential, "-"), address, e.Action, e.AccountID, e.Target, strings.Join(detail, " "))
	}
}
