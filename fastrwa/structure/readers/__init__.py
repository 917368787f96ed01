"""Users' files: tables of optical constants, masks and drawings. What is not understood is refused, never guessed."""
