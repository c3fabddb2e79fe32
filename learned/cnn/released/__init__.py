"""The designs `v1` and `v2` of release 0.1. Stored files and models depend on them, so they may not change.

They import nothing from the rest of `cnn`, and have no kernels. They are written to be short, not fast.
"""
