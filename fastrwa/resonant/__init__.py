"""Poles, their continuation, and the resonant model."""
