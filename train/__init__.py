"""Training any differentiable codec: ours, CompressAI's, or your own."""

from ratelab.train.losses import RateDistortion, rate_distortion
from ratelab.train.result import TrainingResult
from ratelab.train.run import train
from ratelab.train.settings import Settings

__all__ = ["RateDistortion", "Settings", "TrainingResult", "rate_distortion", "train"]
