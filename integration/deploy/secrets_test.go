package deploy_test

import (
	"slices"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

const spares = "LOCKSTEP_SPARE_MASTER_KEYS"

func TestComposeGivesEveryReplicaTheSpareKeys(t *testing.T) {
	file := readYAML[struct {
		Services map[string]struct{ Environment map[string]string }
	}](t, "../../deploy/compose.yaml")
	for _, name := range []string{"replica-1", "replica-2", "replica-3"} {
		variables := file.Services[name].Environment
		must.Equal(t, name+"'s spare keys", variables[spares], "${"+spares+":-}")
		for variable := range variables {
			if warnings := config.EnvWarnings([]string{variable + "=x"}); warnings != nil {
				t.Error(name, warnings)
			}
		}
	}
}

func TestKubernetesTakesSpareKeysFromTheSecretIfItHasThem(t *testing.T) {
	type reference struct {
		Name, Key string
		Optional  bool
	}
	type variable struct {
		Name string
		From struct {
			Secret reference `yaml:"secretKeyRef"`
		} `yaml:"valueFrom"`
	}
	set := readYAML[struct {
		Spec struct {
			Template struct {
				Spec struct{ Containers []struct{ Env []variable } }
			}
		}
	}](t, "../../deploy/kubernetes/statefulset.yaml")
	want := variable{Name: spares}
	want.From.Secret = reference{"lockstep", "spare-master-keys", true}
	must.Equal(t, "the pods take "+spares, slices.Contains(set.Spec.Template.Spec.Containers[0].Env, want), true)
	must.Contain(t, must.Read(t, "../../docs/deployment.md"), "--from-file=spare-master-keys")
}
