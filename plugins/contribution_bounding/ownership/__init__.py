"""Who owns what: ids and their matching, owner columns, link tables and capacities."""
