"""Sequential Monte Carlo: tempering, Hamiltonian moves and replicates."""
