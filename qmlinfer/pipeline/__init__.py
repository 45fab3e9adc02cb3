"""From a config to results on disk.

`analysis` is the method. `stages` says what is kept of each step, and when it is used again;
`runs` and `studies` are what the commands call.
"""
