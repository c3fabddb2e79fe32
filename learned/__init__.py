"""Learned codecs, and the parts to build new ones from."""

from ratelab.learned.base import LearnedCodec
from ratelab.learned.cnn.codec import Cnn
from ratelab.learned.entropy.channel import Channel
from ratelab.learned.entropy.scalar_models import ConditionalPrior, FactorizedPrior
from ratelab.learned.entropy.trellis_model import TrellisModel
from ratelab.learned.foreign.wrapped import wrap
from ratelab.learned.layers import BilinearBlock, Conv, GatedBlock, Gdn
from ratelab.learned.quantization import Quantizer
from ratelab.learned.textbook import Factorized, Hyperprior
from ratelab.learned.transforms import AnalysisTransform, SynthesisTransform, latent_size

__all__ = [
    "AnalysisTransform",
    "BilinearBlock",
    "Channel",
    "Cnn",
    "ConditionalPrior",
    "Conv",
    "Factorized",
    "FactorizedPrior",
    "GatedBlock",
    "Gdn",
    "Hyperprior",
    "LearnedCodec",
    "Quantizer",
    "SynthesisTransform",
    "TrellisModel",
    "latent_size",
    "wrap",
]
