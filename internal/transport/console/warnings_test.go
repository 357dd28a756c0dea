package console_test

import (
	"net/http"
	"testing"
)

func TestPoliciesAreShownWithTheirWarnings(t *testing.T) {
	const typos = `{"Effect":"Deny","Action":"iam:GetUsr","Resource":"*","Condition":{"Null":{"aws:PrincipalOrgID":true}}}`
	b := signedIn(t, start(t))
	b.get(account+"/policies").do("Create policy", "name", "typos", "document", document(typos)).
		want(http.StatusOK, `did you mean "iam:GetUser"? (line 6, column 17)`, "never present here").
		do("Save version", "document", document(allowOrders)).lacks("does not work as written")
	b.get(account).do("Create user", "name", "alice").do("Create inline policy", "name", "own", "document", document(typos)).
		click("own").want(http.StatusOK, "never present here")
}
