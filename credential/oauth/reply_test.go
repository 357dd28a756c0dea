package oauth

import (
	"strings"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestWhichRepliesEndAGrant(t *testing.T) {
	const keep, invalid, expired, revoked = "", "refresh_token_invalid", "refresh_token_expired", "refresh_token_revoked"
	says := func(code, description string) string {
		return `{"error": "` + code + `", "error_description": "` + description + `"}`
	}
	for _, c := range []struct {
		status     int
		body, want string
	}{
		// As Atlassian, X, Dex, LinkedIn, Authlib, Entra ID, HubSpot, Twitch, Strava, OpenAI, EVE and Zoho answer.
		{403, says("unauthorized_client", "refresh_token is invalid"), invalid},
		{400, says("invalid_request", "Value passed for the token was invalid."), invalid},
		{400, says("invalid_request", "Refresh token is invalid or has already been claimed by another client."), invalid},
		{400, says("invalid_request", "The provided authorization grant or refresh token is invalid, expired or revoked"), invalid},
		{400, says("invalid_request", `Invalid \"refresh_token\" in request.`), invalid},
		{400, says("interaction_required", "AADSTS50076: you must use multi-factor authentication"), "interaction_required"},
		{400, `{"status": "BAD_REFRESH_TOKEN", "message": "missing or unknown refresh token"}`, "bad_refresh_token"},
		{400, `{"error": "Bad Request", "status": 400, "message": "Invalid refresh token"}`, invalid},
		{400, `{"message": "Bad Request", "errors": [{"resource": "RefreshToken", "field": "refresh_token", "code": "invalid"}]}`, invalid},
		{401, `{"error": {"message": "Your refresh token has already been used.", "code": "refresh_token_reused"}}`, "refresh_token_reused"},
		{400, `{"error": "invalid_grant: Token is expired or invalid."}`, invalid},
		{200, `{"error": "invalid_code"}`, "invalid_code"},

		{500, `{"error": "invalid_grant"}`, keep},
		{429, `{"error": "invalid_grant"}`, keep},
		{408, `{"error": "bad_refresh_token"}`, keep},
		{400, says("invalid_grant", "The grant is invalid, expired, revoked, or was issued to another client."), "invalid_grant"},
		{400, says("invalid_grant", "Session doesn't have required client"), "invalid_grant"},
		{400, `{"errors": [{"errorType": "invalid_grant"}], "success": false}`, "invalid_grant"},
		{200, `error=bad_refresh_token&error_description=It+has+expired`, "bad_refresh_token"},
		{200, `{"ok": false, "error": "token_revoked"}`, revoked},
		{401, `{"error": "token_inactive"}`, invalid},
		{400, `{"reason": "Invalid Token!", "error": "invalid_request"}`, invalid},
		{401, says("invalid_request", "This request requires an active refresh_token"), invalid},
		{401, says("access_denied", "The refresh token has been revoked"), revoked},
		{400, `{"error": {"code": 190, "message": "Error validating access token: Session has expired on Monday"}}`, expired},
		{400, `{"errors": ["Refresh token expired"]}`, expired},

		{401, says("invalid_client", "The refresh token is invalid"), keep},
		{400, says("invalid_grant", "Invalid client secret"), keep},
		{400, says("invalid_grant", "token request is already being processed"), keep},
		{400, says("unauthorized_client", "The client may not use the refresh_token grant"), keep},
		{401, says("unauthorized_client", "Unauthorized"), keep},
		{401, says("access_denied", "Unauthorized"), keep},
		{400, says("invalid_request", "Invalid refresh token or client_id"), keep},
		{400, says("invalid_request", "The refresh_token parameter is missing or invalid"), keep},
		{400, says("invalid_request", "Missing refresh token"), keep},
		{400, says("invalid_request", "Invalid grant type"), keep},
		{400, says("invalid_request", "Invalid token request"), keep},
		{400, says("invalid_scope", "The refresh token is not valid for this scope"), keep},
		{400, says("unsupported_grant_type", "Unknown grant_type: refresh_token"), keep},
		{400, says("unsupported_grant_type", "Grant type refresh_token is invalid"), keep},
		{400, `{"message": "Bad Request", "errors": [{"resource": "Application", "field": "client_id", "code": "invalid"}]}`, keep},
		{400, `{"status": "BAD_CLIENT_SECRET", "message": "missing or invalid client secret"}`, keep},
		{200, `{"error": "incorrect_client_credentials"}`, keep},
		{400, `{"message": "Bad Request", "error": 400}`, keep},
		{429, says("invalid_request", "Invalid refresh token"), keep},
		{503, says("server_error", "Refresh token not found"), keep},
		{400, strings.Repeat(`{"error":`, 50) + `"invalid_grant"` + strings.Repeat(`}`, 50), keep},
	} {
		if _, f := parse(c.status, []byte(c.body)); f == nil || f.endOfGrant != c.want {
			t.Errorf("%d %s gave %#v, want %q", c.status, c.body, f, c.want)
		}
	}
}

func TestFormEncodedReply(t *testing.T) {
	r, f := parse(200, []byte("access_token=a%2Bb&expires_in=28800&refresh_token=r&refresh_token_expires_in=60&scope=repo+gist&token_type=bearer\n"))
	if f != nil || r.AccessToken != "a+b" || r.RefreshToken != "r" || r.Scope != "repo gist" ||
		r.ExpiresIn.Duration != 8*time.Hour || r.RefreshTokenExpiresIn.Duration != time.Minute {
		t.Errorf("parse = %+v, %v", r, f)
	}
	_, f = parse(200, []byte(`<a href="?x&access_token=a">`))
	must.Equal(t, "the class of a page", f.class, "not_json")
}

func TestTokenTypes(t *testing.T) {
	for kind, usable := range map[string]bool{"Bearer": true, "": true, "bot": true, "DPoP": false, "dpop": false, "mac": false, "N_A": false} {
		_, f := parse(200, []byte(`{"access_token": "a", "token_type": "`+kind+`"}`))
		must.Equal(t, "a token of type "+kind+" is usable", f == nil, usable)
	}
}
