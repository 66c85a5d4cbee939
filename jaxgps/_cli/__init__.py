"""The command line, and the reading of files that only it needs."""
