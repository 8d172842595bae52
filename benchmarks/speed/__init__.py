"""Speed and memory, beside the tools that a team would otherwise use. Run `make bench ARGS=--help`."""
