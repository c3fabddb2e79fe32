"""The `ezw` codec: Shapiro's embedded zerotree wavelet coder."""

from ratelab.classical.ezw.codec import Ezw
from ratelab.classical.ezw.zerotrees import EzwPass, ezw_passes

__all__ = ["Ezw", "EzwPass", "ezw_passes"]
