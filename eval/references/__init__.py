"""Other people's codecs, with settings that are fair to them. None is differentiable."""

from ratelab.eval.references.jxl_codecs import Jpegli, Jxl
from ratelab.eval.references.pillow_codecs import Avif, Libjpeg, Openjpeg, Webp
from ratelab.eval.references.video_codecs import Hevc, Vvc

__all__ = ["Avif", "Hevc", "Jpegli", "Jxl", "Libjpeg", "Openjpeg", "Vvc", "Webp"]
