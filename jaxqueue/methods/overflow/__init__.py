"""`OverflowBy`: the chance of a loss by some time, from a given state."""
