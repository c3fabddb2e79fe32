"""Compiled loops that do on the CPU what the layers do in PyTorch, several times as fast.

Each has a counterpart in plain PyTorch, against which it is tested. Most arrays have their channels last.
"""
