"""E and H in and around a stack."""
