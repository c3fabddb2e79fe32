"""The entropy-coded data of a scan, both ways (T.81 annexes F, G and H)."""
