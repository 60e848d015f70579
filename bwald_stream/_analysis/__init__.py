"""T, its errors and its problems, as a value that is built from the accumulators."""
