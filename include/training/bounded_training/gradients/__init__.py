"""From records to the clipped sum of their gradients, and the randomness of training."""
