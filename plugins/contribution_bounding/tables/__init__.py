"""Rows in and out: storage, file formats, queries and writing. Nothing here knows a user."""
