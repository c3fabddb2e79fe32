"""Entropy models, and the channels and the range coder that carry their symbols."""
