"""Light scattering by periodic layered structures."""
