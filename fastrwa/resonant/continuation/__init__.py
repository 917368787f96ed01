"""Following poles along k or a parameter."""
