"""The process at work: its cores and memory, its threads, and its progress lines."""
