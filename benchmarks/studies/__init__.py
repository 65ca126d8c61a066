"""Statistical studies over replicates and on real data."""
