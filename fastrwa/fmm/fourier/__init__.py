"""From the shapes of a layer to its ε and μ as matrices between harmonics."""
