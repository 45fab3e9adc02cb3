"""The three ways to compute y and F, and the choice among them."""
