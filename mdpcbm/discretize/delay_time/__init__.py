"""The states of the delay-time model at each reading, on a lattice or on simulated paths, and their optimum."""
