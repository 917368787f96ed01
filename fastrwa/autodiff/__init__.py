"""What `fastrwa.jax` and `fastrwa.torch` share. Nothing here imports either framework."""
