"""The iterative engine: conjugate gradients for C^-1, and random probes for F."""
