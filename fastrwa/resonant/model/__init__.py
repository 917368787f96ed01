"""The resonant model: fitting, checking and evaluating it."""
