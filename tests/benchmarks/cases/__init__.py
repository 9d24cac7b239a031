"""The plants of the benchmarks. Each builder returns a problem and its x0."""
