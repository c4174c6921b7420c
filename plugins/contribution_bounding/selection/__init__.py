"""From sources to the records that are kept: reads ids, owners and capacities, never contents."""
