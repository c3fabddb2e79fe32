"""Perceptual metrics. Importing this loads neither torch nor any of their libraries."""

from ratelab.eval.quality.metric import Metric

PERCEPTUAL: dict[str, Metric] = {}
