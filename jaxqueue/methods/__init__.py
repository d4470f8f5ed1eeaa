"""The ways of answering: formulas, and one sampler to a file or folder."""
