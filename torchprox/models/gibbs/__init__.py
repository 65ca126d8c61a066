"""The models' own samplers. They run on the CPU, and importing one loads numba."""
