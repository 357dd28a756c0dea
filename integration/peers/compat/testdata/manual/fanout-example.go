package fanout_test

func Example_run() {
	Example()
	// Output:
	// 300
	// 350
	// 400
}
