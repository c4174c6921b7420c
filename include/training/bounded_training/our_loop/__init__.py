"""`train_private`: our own loop of DP-SGD."""
