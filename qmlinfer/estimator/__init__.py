"""From maps to y and F, and from those to band powers."""
