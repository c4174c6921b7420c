"""The independent recount, and the Great Expectations suite that judges it."""
