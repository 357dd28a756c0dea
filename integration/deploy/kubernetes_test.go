// Package deploy_test checks the files of deploy/ that no tool here can run.
package deploy_test

import (
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// No cluster runs in the tests, so this holds the manifests against the binary.
func TestKubernetesSettingsAreOnesThatAReplicaAccepts(t *testing.T) {
	const dir = "../../deploy/kubernetes/"
	cfg, err := config.Load(dir+"lockstep.toml", func(string) (string, bool) { return "", false })
	if err == nil {
		err = errors.Join(cfg.Validate(), cfg.CheckListeners())
	}
	must.OK(t, err)
	find := func(file, pattern string) (found []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(must.Read(t, dir+file), -1) {
			found = append(found, match[1])
		}
		if len(found) == 0 {
			t.Fatalf("no %s in %s", pattern, file)
		}
		return found
	}

	known := []string{"CONFIG"}
	for _, key := range config.Keys() {
		known = append(known, strings.ToUpper(strings.ReplaceAll(key, ".", "_")))
	}
	for _, file := range []string{"statefulset.yaml", "migrate.yaml"} {
		for _, name := range find(file, `LOCKSTEP_(\w+)`) {
			if !slices.Contains(known, strings.TrimSuffix(name, "_FILE")) {
				t.Errorf("%s sets LOCKSTEP_%s, which nothing reads", file, name)
			}
		}
	}
	if port := find("statefulset.yaml", `containerPort: (\d+)`)[0]; cfg.Listen != "0.0.0.0:"+port {
		t.Errorf("the replica listens on %s, and the probes go to port %s", cfg.Listen, port)
	}
	must.Equal(t, "the gateway's address", cfg.Gateways[0].Listen, "0.0.0.0:"+find("statefulset.yaml", `name: gateway, containerPort: (\d+)`)[0])
	must.Contain(t, must.Read(t, dir+"gateway-service.yaml"), "targetPort: gateway")
	must.Contain(t, must.Read(t, dir+"kustomization.yaml"), "gateway-service.yaml")
	grace, _ := strconv.Atoi(find("statefulset.yaml", `terminationGracePeriodSeconds: (\d+)`)[0])
	if needed := cfg.Shutdown.Delay + cfg.Shutdown.Drain; config.Seconds(grace) <= needed {
		t.Errorf("a replica may need %v s to leave, and is killed after %d s", needed, grace)
	}

	// The manual's in-cluster issuer reads the files of the pod's service account.
	must.Contain(t, must.Read(t, dir+"service-account.yaml"), "name: "+find("statefulset.yaml", `serviceAccountName: (\S+)`)[0], "automountServiceAccountToken: true")
	must.Contain(t, must.Read(t, dir+"kustomization.yaml"), "service-account.yaml")
	must.Equal(t, "the pod declines the token", strings.Contains(must.Read(t, dir+"statefulset.yaml"), "automountServiceAccountToken: false"), false)

	// A pod is a witness only if its address is listed, and is found only through this Service.
	set, service := find("statefulset.yaml", `(?m)^  name: (\S+)`)[0], find("headless-service.yaml", `(?m)^  name: (\S+)`)[0]
	must.Equal(t, "the pods' Service", find("statefulset.yaml", `serviceName: (\S+)`)[0], service)
	must.Contain(t, must.Read(t, dir+"headless-service.yaml"), "clusterIP: None", "publishNotReadyAddresses: true")
	must.Contain(t, must.Read(t, dir+"kustomization.yaml"), "statefulset.yaml", "headless-service.yaml")
	address := find("statefulset.yaml", `LOCKSTEP_ADVERTISE_URL, value: "(.+)"`)[0]
	must.Contain(t, address, "."+service+":")
	pods, _ := strconv.Atoi(find("statefulset.yaml", `replicas: (\d+)`)[0])
	var addresses []string
	for i := range min(pods, 3) {
		addresses = append(addresses, strings.ReplaceAll(address, "$(LOCKSTEP_REPLICA_ID)", set+"-"+strconv.Itoa(i)))
	}
	must.Equal(t, "the witnesses", strings.Join(cfg.Auth.Cache.Fanout.Witnesses, " "), strings.Join(addresses, " "))
	must.Equal(t, "pods that may be evicted", find("disruption-budget.yaml", `maxUnavailable: (\S+)`)[0], "1")
}
