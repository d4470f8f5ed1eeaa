"""Reading logs and forecasts from the files that people have."""
