"""Benchmarks and profiles; run each as `python -m profiling.<name>` from the repository root."""
