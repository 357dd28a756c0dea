package policy

// InDoubt is what a Context returns for a key that has a value which nobody trusted
// has given. Every condition on the key then holds in a Deny and fails in an Allow.
// It has two elements so that, as a variable, it has no value.
var InDoubt = []string{"in doubt", "in doubt"}

func isInDoubt(values []string) bool { return len(values) > 0 && &values[0] == &InDoubt[0] }
