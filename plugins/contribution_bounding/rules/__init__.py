"""The rules of a dataset, and what a run changes in them. Nothing here reads or writes a file."""
