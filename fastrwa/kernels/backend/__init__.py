"""Compiling, vector code, dense algebra and threads. No physics."""
