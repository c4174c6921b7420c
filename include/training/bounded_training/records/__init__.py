"""A published version, and its records as examples, parts and samples."""
