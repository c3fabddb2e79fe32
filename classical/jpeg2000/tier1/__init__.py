"""Tier 1: from a code-block's samples to its codeword, and back (T.800 annexes C and D)."""
