"""Mail: mbox files, Maildirs, and folders with one message in each file."""
