"""The computations of the benchmarks that take long, or that several notebooks share."""
