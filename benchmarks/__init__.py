"""Speed comparisons and statistical studies; `python -m benchmarks --help` lists them."""
