"""The bridge to cvxpylayers. Its modules load CVXPY, so they are imported on first use."""
