"""Fitting models to a log, and holding a model against its replay."""
