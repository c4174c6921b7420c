"""Accounting, the dataset's budget, and the statements that say what was spent."""
