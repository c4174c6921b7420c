"""Limits far above real use, so that a wrong column is refused before it exhausts the machine."""

MAX_ID_BYTES = 4096
MAX_OWNERS_PER_RECORD = 1_000_000
# Records, and owner entries, are numbered in 32 bits.
MAX_LOCAL_RECORDS = 2_000_000_000
MAX_WEIGHT = 1e290  # beyond this a sum of weights could be infinite
