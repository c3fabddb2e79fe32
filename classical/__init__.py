"""The textbook methods of transform coding, as batched PyTorch functions. docs/toolbox.md is their manual.

The codecs built from them load only when asked for: the subpackages `jpeg`, `jpeg2000`, `block` and `ezw`.
"""

from ratelab.classical import coding, quantization, transforms
from ratelab.classical.coding.huffman import huffman_code, huffman_decode, huffman_encode, huffman_lengths
from ratelab.classical.coding.symbols import (
    dpcm_decode,
    dpcm_encode,
    empirical_entropy,
    entropy,
    run_length_decode,
    run_length_encode,
)
from ratelab.classical.quantization.companding import (
    a_law_compress,
    a_law_expand,
    mu_law_compress,
    mu_law_expand,
)
from ratelab.classical.quantization.optimal_quantizer import ScalarQuantizer, lloyd_max
from ratelab.classical.quantization.quantizers import dead_zone, distortion_split, midrise, midtread, sqnr
from ratelab.classical.quantization.rate_distortion import (
    blahut_arimoto,
    gaussian_distortion,
    gaussian_rate,
    reverse_water_filling,
)
from ratelab.classical.quantization.rounding import relaxed_round
from ratelab.classical.quantization.vector_quantization import VectorQuantizer, lbg
from ratelab.classical.transforms.block_transforms import BlockTransform, dft_matrix, klt_matrix, walsh_matrix
from ratelab.classical.transforms.color import (
    rct_to_rgb,
    rgb_to_rct,
    rgb_to_ycbcr,
    subsample,
    upsample,
    ycbcr_to_rgb,
)
from ratelab.classical.transforms.compaction import (
    coding_gain,
    coefficient_variances,
    energy_compaction,
    keep_largest,
    markov_covariance,
)
from ratelab.classical.transforms.dct import (
    block_dct,
    block_idct,
    dct,
    dct2,
    dct_matrix,
    from_blocks,
    idct,
    idct2,
    to_blocks,
)
from ratelab.classical.transforms.filter_bank import daubechies, fwt, fwt2, ifwt, ifwt2
from ratelab.classical.transforms.lifting import (
    LearnableWavelet,
    LiftingStep,
    Pyramid,
    Wavelet,
    dwt,
    dwt2,
    idwt,
    idwt2,
    synthesis_gains,
)
from ratelab.classical.transforms.subbands import from_mosaic, mosaic, subband_energies
from ratelab.classical.transforms.zigzag import unzigzag, zigzag, zigzag_order
from ratelab.old_names import keep_importable

__all__ = [
    "BlockTransform",
    "LearnableWavelet",
    "LiftingStep",
    "Pyramid",
    "ScalarQuantizer",
    "VectorQuantizer",
    "Wavelet",
    "a_law_compress",
    "a_law_expand",
    "blahut_arimoto",
    "block_dct",
    "block_idct",
    "coding_gain",
    "coefficient_variances",
    "daubechies",
    "dct",
    "dct2",
    "dct_matrix",
    "dead_zone",
    "dft_matrix",
    "distortion_split",
    "dpcm_decode",
    "dpcm_encode",
    "dwt",
    "dwt2",
    "empirical_entropy",
    "energy_compaction",
    "entropy",
    "from_blocks",
    "from_mosaic",
    "fwt",
    "fwt2",
    "gaussian_distortion",
    "gaussian_rate",
    "huffman_code",
    "huffman_decode",
    "huffman_encode",
    "huffman_lengths",
    "idct",
    "idct2",
    "idwt",
    "idwt2",
    "ifwt",
    "ifwt2",
    "keep_largest",
    "klt_matrix",
    "lbg",
    "lloyd_max",
    "markov_covariance",
    "midrise",
    "midtread",
    "mosaic",
    "mu_law_compress",
    "mu_law_expand",
    "rct_to_rgb",
    "relaxed_round",
    "reverse_water_filling",
    "rgb_to_rct",
    "rgb_to_ycbcr",
    "run_length_decode",
    "run_length_encode",
    "sqnr",
    "subband_energies",
    "subsample",
    "synthesis_gains",
    "to_blocks",
    "unzigzag",
    "upsample",
    "walsh_matrix",
    "ycbcr_to_rgb",
    "zigzag",
    "zigzag_order",
]

keep_importable(
    __name__,
    coding.huffman,
    quantization.rounding,
    transforms.color,
    transforms.dct,
    transforms.lifting,
    transforms.zigzag,
)
