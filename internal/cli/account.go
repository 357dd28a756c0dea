package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

func (a *app) accountCommands() []*cobra.Command {
	return []*cobra.Command{
		family("account", "Create, list, recover and delete accounts",
			a.createAccountCommand(),
			command("list", "List the accounts", 0, a.listAccounts),
			a.deleteAccountCommand(),
			a.setDefaultAccountCommand(),
			command("admin-key ACCOUNT_ID", "Restore the user admin's full access and give it a new key", 1, func(ctx context.Context, args []string) error {
				return a.showAdminKey(call[admin.AdminKey](ctx, a, http.MethodPost, route("/management/accounts/%s/admin-key", args[0]), ops.None{}))
			}),
			a.importKeyCommand(),
		),
		a.keyCommand(),
		a.operatorCommand(),
		command("change-password", "Change your operator password; the new one is read from standard input", 0, a.changePassword),
		a.auditCommand(),
	}
}

func (a *app) createAccountCommand() *cobra.Command {
	var in admin.NewAccount
	cmd := &cobra.Command{
		Use: "create [NAME]", Short: "Create an account, its user admin and a key for that user", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			in.Name = cmp.Or(append(args, in.Name)...)
			return a.showAdminKey(call[admin.AdminKey](cmd.Context(), a, http.MethodPost, "/management/accounts", in))
		},
	}
	cmd.Flags().StringVar(&in.AccountID, "account-id", "", "its 12 digits (default random)")
	cmd.Flags().StringVar(&in.Name, "name", "", "its name (default its id)")
	return cmd
}

func (a *app) showAdminKey(key admin.AdminKey, err error) error {
	return showSecret(a, key, err, func(key admin.AdminKey, t table) {
		t.row("account_id", key.AccountID)
		t.row("name", key.Name)
		t.row("user_name", key.UserName)
		t.row("access_key_id", key.AccessKeyID)
		t.row("secret_access_key", key.SecretAccessKey)
	})
}

func (a *app) listAccounts(ctx context.Context, _ []string) error {
	accounts, err := get[ops.List[catalog.Account]](ctx, a, "/management/accounts")
	if err != nil {
		return err
	}
	return show(a, accounts, func(t table) {
		t.row("ACCOUNT", "NAME", "CREATED", "DEFAULT")
		for _, account := range accounts.Data {
			t.row(account.ID, account.Name, timestamp(account.CreatedAt), defaultMark(account))
		}
	})
}

func (a *app) deleteAccountCommand() *cobra.Command {
	var yes bool
	cmd := command("delete ACCOUNT_ID", "Delete an account and everything in it", 1, func(ctx context.Context, args []string) error {
		if err := a.warnIfDefault(ctx, args[0]); err != nil {
			return err
		}
		if !yes {
			return errors.New("this deletes the account's users, roles, keys and policies for good; add --yes to go ahead")
		}
		if _, err := call[ops.None](ctx, a, http.MethodDelete, route("/management/accounts/%s", args[0]), ops.None{}); err != nil {
			return err
		}
		return a.done("Deleted account %s on every replica.", args[0])
	})
	cmd.Flags().BoolVar(&yes, "yes", false, "go ahead")
	return cmd
}

func (a *app) importKeyCommand() *cobra.Command {
	var yes bool
	cmd := command("import-key ACCOUNT_ID USER_NAME ACCESS_KEY_ID", "Give a user an existing access key; its secret is read from standard input", 3,
		func(ctx context.Context, args []string) (err error) {
			if !yes {
				return errors.New("whoever already holds this key will act as that user; add --yes to go ahead")
			}
			in := admin.KeyImport{UserName: args[1], AccessKeyID: args[2]}
			if in.SecretAccessKey, err = a.readSecret("Secret access key"); err != nil {
				return err
			}
			key, err := call[admin.ImportedKey](ctx, a, http.MethodPost, route("/management/accounts/%s/access-keys", args[0]), in)
			if err != nil {
				return err
			}
			return show(a, key, func(t table) { t.row(fmt.Sprintf("Imported %s for %s.", key.AccessKeyID, key.UserName)) })
		})
	cmd.Flags().BoolVar(&yes, "yes", false, "go ahead")
	return cmd
}
