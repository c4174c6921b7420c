-- Users who are not listed get the default capacity; 0 is an opt-out.
SELECT user_id, capacity
FROM capacities
