"""Tables and figures for a paper, which benchmarks and sweeps share."""
