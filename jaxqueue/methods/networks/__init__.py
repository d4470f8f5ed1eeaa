"""What the methods must know of a network: which questions it can be asked, and how long it remembers its start."""
