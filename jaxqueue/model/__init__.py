"""What a queue is: laws, arrivals, metrics and their text form. Nothing here draws a random number."""
