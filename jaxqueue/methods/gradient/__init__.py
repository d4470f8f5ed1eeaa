"""Gradients by simulation: scores or pathwise derivatives accumulated by the plain and the tilted samplers."""
