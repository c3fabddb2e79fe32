"""Entropy codes, and what precedes them."""
