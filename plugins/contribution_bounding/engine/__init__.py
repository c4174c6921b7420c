"""Hypergraph, orders and rounds: arrays in, arrays out."""
