"""`cnn`'s tools for screenshots, diagrams and text. docs/screens.md describes them.

Such a picture is coded as a palette and a map of indices into it. One index is transparent, and shows a
second layer that the network codes, as in mixed raster content (ITU-T T.44).

    detection    Tells screen content from photographs, which are spared the other modules.
    encoder      Chooses the file of least rate plus distortion, or the one that meets a target.
      regions        Decides which pixels go to the network.
      layers         Codes the others with a palette.
      quantizer      Designs that palette.
      repetition     Finds the pixels that repeat earlier ones.
    payload      The format, and its decoder.
      palette        The bytes of the palette.
      model/         The probabilities of the indices.
"""

from ratelab.learned.cnn.screen import payload
from ratelab.learned.cnn.screen.detection import is_screen_content, lossless_may_fit
from ratelab.learned.cnn.screen.encoder import Host, ScreenEncoder

__all__ = ["Host", "ScreenEncoder", "is_screen_content", "lossless_may_fit", "payload"]
