"""The `torchprox` command: argument parsing and printing."""
