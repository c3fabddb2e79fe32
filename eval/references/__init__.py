"""Other people's codecs, with settings that are fair to them. None is differentiable."""

from ratelab.eval.references.pillow_codecs import Avif, Libjpeg, Openjpeg, Webp

__all__ = ["Avif", "Libjpeg", "Openjpeg", "Webp"]
