"""The spectrum as points to plot."""
