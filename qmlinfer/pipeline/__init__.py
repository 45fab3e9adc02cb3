"""From a config to files: what the command line does, without the terminal."""
