"""What every sampler shares: random streams, the step, its scan over blocks, statistics and the driver."""
