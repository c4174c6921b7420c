"""Queries as Arrow batches, with named parameters that are bound and never pasted into the text."""
