package gateway

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// service is the upstream. It echoes, and ends a call with the status that the caller asks for.
type service struct {
	pb.UnimplementedTestServiceServer
}

func (service) UnaryCall(ctx context.Context, in *pb.SimpleRequest) (*pb.SimpleResponse, error) {
	if s := in.GetResponseStatus(); s != nil {
		return nil, status.Error(codes.Code(s.Code), s.Message)
	}
	md, _ := metadata.FromIncomingContext(ctx)
	return &pb.SimpleResponse{Payload: in.Payload, OauthScope: strings.Join(append(md["lockstep-scope"], md["authorization"]...), " ")},
		grpc.SetTrailer(ctx, metadata.Pairs("cost", "7"))
}

func (service) FullDuplexCall(stream pb.TestService_FullDuplexCallServer) error {
	for {
		in, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if s := in.GetResponseStatus(); s != nil {
			return status.Error(codes.Code(s.Code), s.Message)
		}
		if err == nil {
			err = stream.Send(&pb.StreamingOutputCallResponse{Payload: in.Payload})
		}
		if err != nil {
			return err
		}
	}
}

func serveGRPC(t *testing.T, security credentials.TransportCredentials) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must.OK(t, err)
	s := grpc.NewServer(grpc.Creds(security))
	pb.RegisterTestServiceServer(s, service{})
	go func() { _ = s.Serve(l) }()
	t.Cleanup(s.Stop)
	return l.Addr().String()
}

func dial(t *testing.T, url string, security credentials.TransportCredentials) pb.TestServiceClient {
	_, address, _ := strings.Cut(url, "://")
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(security), grpc.WithNoProxy())
	must.OK(t, err)
	t.Cleanup(func() { conn.Close() })
	return pb.NewTestServiceClient(conn)
}

func issue(t *testing.T, f *gatewaytest.Fleet, name string) tokens.Issued {
	return must.Decode[tokens.Issued](t, fleettest.Send(t, f.Replicas[0].Operator, 201, "POST /service-accounts", `{"name": "`+name+`", "scope": "sensor"}`))
}

func as(t *testing.T, token string) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token)
}

func expectStatus(t *testing.T, err error, code codes.Code, message string) {
	t.Helper()
	if s := status.Convert(err); s.Code() != code || !strings.Contains(s.Message(), message) {
		t.Fatalf("got %v, want %v with %q", err, code, message)
	}
}

func talk(t *testing.T, stream pb.TestService_FullDuplexCallClient) {
	t.Helper()
	must.OK(t, stream.Send(&pb.StreamingOutputCallRequest{Payload: &pb.Payload{Body: []byte("ping")}}))
	out, err := stream.Recv()
	must.OK(t, err)
	must.Equal(t, "the echo", string(out.Payload.Body), "ping")
}

const deniedRoute = "[[gateway.route]]\nmatch = 'POST /grpc.testing.TestService/EmptyCall'\nall_permissions = ['other']\n"

// checkCalls tests what must hold with and without TLS.
func checkCalls(t *testing.T, client pb.TestServiceClient, token string) {
	ctx := as(t, token)
	var trailer metadata.MD
	out, err := client.UnaryCall(ctx, &pb.SimpleRequest{Payload: &pb.Payload{Body: make([]byte, 2<<20)}}, grpc.Trailer(&trailer))
	must.OK(t, err)
	must.Equal(t, "the bytes echoed", len(out.Payload.Body), 2<<20)
	must.Equal(t, "the scope, and no credential", out.OauthScope, "sensor")
	must.Equal(t, "the trailer", strings.Join(trailer["cost"], ""), "7")

	missing := &pb.EchoStatus{Code: int32(codes.NotFound), Message: "no such order"}
	for range 50 { // A reply of only a status is lost if its headers are flushed first, which is a race.
		_, err = client.UnaryCall(ctx, &pb.SimpleRequest{ResponseStatus: missing})
		expectStatus(t, err, codes.NotFound, missing.Message)
	}

	_, err = client.UnaryCall(as(t, "x.y.z"), &pb.SimpleRequest{})
	expectStatus(t, err, codes.Unauthenticated, "InvalidToken: invalid token")
	_, err = client.EmptyCall(ctx, &pb.Empty{})
	expectStatus(t, err, codes.PermissionDenied, "needs all of these permissions: other")

	stream, err := client.FullDuplexCall(ctx)
	must.OK(t, err)
	talk(t, stream)
	must.OK(t, stream.CloseSend())
	_, err = stream.Recv()
	must.Equal(t, "the stream's end", err, io.EOF)

	// The service ends this one while the client's side is still open.
	stream, err = client.FullDuplexCall(ctx)
	must.OK(t, err)
	talk(t, stream)
	must.OK(t, stream.Send(&pb.StreamingOutputCallRequest{ResponseStatus: missing}))
	_, err = stream.Recv()
	expectStatus(t, err, codes.NotFound, missing.Message)
}

func TestGRPC(t *testing.T) {
	t.Parallel()
	plain := insecure.NewCredentials()
	f := gatewaytest.Start(t, gatewaytest.LongLease+gatewaytest.Open("orders", "http://"+serveGRPC(t, plain), "timeout_seconds = 15")+deniedRoute+
		gatewaytest.Open("dead", "http://"+program.FreeAddress(t), ""))
	client, token := dial(t, f.URLs["orders"][1], plain), issue(t, f, "timer").Token
	idle, err := client.FullDuplexCall(as(t, token))
	must.OK(t, err)
	longEnough := time.After(edge.StallTimeout + 2*time.Second)

	checkCalls(t, client, token)
	_, err = dial(t, f.URLs["dead"][0], plain).EmptyCall(as(t, token), &pb.Empty{})
	expectStatus(t, err, codes.Unavailable, "BadGateway")
	// Forward-auth's 200 would let it in.
	r := webtest.Request(t, "POST", f.Replicas[0].URL()+"/v1/forward-auth/envoy/orders/a.B/C", "")
	r.Header.Set("Content-Type", "application/grpc")
	must.Equal(t, "forward-auth's refusal", webtest.Send(t, r).Status, 401)

	leaver := issue(t, f, "leaver")
	revoked, err := client.FullDuplexCall(as(t, leaver.Token))
	must.OK(t, err)
	talk(t, revoked)
	fleettest.Send(t, f.Replicas[0].Operator, 200, "DELETE /service-accounts/"+leaver.IdentityID, `{"reason": "test"}`)
	_, err = revoked.Recv()
	if status.Code(err) == codes.Unavailable { // On a starved machine, the token may not load in time.
		expectStatus(t, err, codes.Unavailable, "ServiceUnavailable: ")
	} else {
		expectStatus(t, err, codes.Unauthenticated, "InvalidToken: ")
	}

	<-longEnough
	talk(t, idle)
}

func TestGRPCOverTLS(t *testing.T) {
	files := gatewaytest.NewTLS(t)
	t.Setenv("SSL_CERT_FILE", files.CertFile) // for the upstream, before anything has loaded the system's roots
	serving, err := credentials.NewServerTLSFromFile(files.CertFile, files.KeyFile)
	must.OK(t, err)
	calling, err := credentials.NewClientTLSFromFile(files.CertFile, "")
	must.OK(t, err)
	f := gatewaytest.Start(t, files.TOML()+gatewaytest.Open("orders", "https://"+serveGRPC(t, serving), "")+deniedRoute)
	checkCalls(t, dial(t, f.URLs["orders"][1], calling), issue(t, f, "timer").Token)
}
