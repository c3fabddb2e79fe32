"""Tier 2: which passes of which code-blocks go into which packet (T.800 annex B)."""
