"""The queue in motion: sources of customers, the processes they pass through, and the one loop that joins them."""
