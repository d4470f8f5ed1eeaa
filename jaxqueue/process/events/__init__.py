"""The event process: any network, one event a step. `step` defines it, and the kernel is tested against that."""
