"""Simulation and code design, on the decoder that the product runs."""
