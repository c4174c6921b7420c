"""`make_private`: DP-SGD inside the user's own loop, with Opacus."""
