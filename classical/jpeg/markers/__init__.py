"""The marker segments around the scans (T.81 annex B)."""
