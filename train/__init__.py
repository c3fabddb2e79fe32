"""Training any differentiable codec: ours, CompressAI's, or your own."""

from ratelab.train.loop import TrainingResult
from ratelab.train.run import train
from ratelab.train.settings import Settings
from ratelab.train.steps.distortion import RateDistortion, rate_distortion

__all__ = ["RateDistortion", "Settings", "TrainingResult", "rate_distortion", "train"]
