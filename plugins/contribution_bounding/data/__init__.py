"""Files and queries to Arrow; ids, owners and capacities."""
