package main

func Example() {
	main()
	// Output:
	// ann reads sport.oslo
	// ann reads sport.lima
	// queues: [bob dead-letter news] selectors: 1
	// bob reads sport.oslo
	// bob reads weather.oslo
	// queues: [dead-letter news] selectors: 0
}
