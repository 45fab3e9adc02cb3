"""What the numbers in a file mean: units, orderings, frames and multipoles."""
