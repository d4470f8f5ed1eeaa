"""Gradients by simulation: scores or pathwise derivatives that ride along with the plain and the tilted samplers."""
