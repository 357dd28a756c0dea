package lockstep_test

func Example_run() {
	Example()
	// Output:
	// timer reads rule 7
	// GET 200
	// DELETE 403
	// GET 401
}
