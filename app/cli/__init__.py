"""The `ripplecast` command: a thin layer on the library."""
