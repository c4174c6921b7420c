"""`evaluate_private`: scores on private records."""
