"""The section on quantizers."""

import torch
from matplotlib.axes import Axes
from torch import Tensor

from ratelab import classical
from ratelab.classical.analysis.parts import Section, luma, new_plot, plot
from ratelab.tensors.decibels import decibels_below

_TITLE = "Quantizers against the R(D) bound"
_MAX_RATE = 4
_GRID_POINTS = 301


def quantizers_and_bound(x: Tensor) -> Section:
    coefficients = classical.block_dct(luma(x).double())
    samples = torch.stack([coefficients[..., 0, 1], coefficients[..., 1, 0]]).flatten()
    if float(samples.std()) < 0.01:
        return Section(_TITLE, "The picture's blocks have no slope, so there is nothing to quantize.")
    samples = (samples - samples.mean()) / samples.std(correction=0)
    figure, (histogram, curves) = new_plot(2, height=4.4)
    _draw_source(histogram, samples)
    _draw_curves(curves, samples)
    return Section(
        _TITLE,
        "The source here is the two lowest AC coefficients of each block of Y. No code that takes them as "
        "independent samples can pass their R(D) curve, which Blahut and Arimoto's algorithm finds from "
        "the histogram. Lloyd–Max is best among quantizers with fixed-length codes, but a plain uniform "
        "one with an entropy code comes far closer to the bound. A Gaussian of equal variance is the "
        "hardest source.",
        [[plot(figure, "Rates are entropies or code lengths, not sizes of files. Higher is better.")]],
    )


def _draw_source(axes: Axes, samples: Tensor) -> None:
    axes.hist(samples.numpy(), 81, range=(-5, 5), density=True, log=True, color="0.7", label="This picture")
    grid = torch.linspace(-4, 4, 161)
    axes.plot(grid, torch.exp(-grid * grid / 2) / (2 * torch.pi) ** 0.5, "k:", label="Gaussian")
    axes.set(title="The source", xlabel="Coefficient (standard deviations)", ylabel="Density")
    axes.legend(frameon=False)


def _draw_curves(axes: Axes, samples: Tensor) -> None:
    def decibels(mse: Tensor) -> Tensor:
        return decibels_below(1, mse.clamp(min=1e-9))

    # The histogram's cells are narrow where samples are dense, so that they stay finer than the distortion.
    peak = samples.abs().max()
    compressed = classical.mu_law_compress(samples / peak, mu=20)
    cells = classical.mu_law_expand(classical.midtread(compressed, 2 / _GRID_POINTS), mu=20)
    values, counts = (peak * cells).unique(return_counts=True)
    grid = torch.cat([values, samples.mean()[None]])
    bound = classical.blahut_arimoto(
        counts, (values[:, None] - grid) ** 2, slope=torch.logspace(-1.5, 2.7, 18), tolerance=0.01
    )
    axes.plot(bound.rate, decibels(bound.distortion), "k", label="R(D) of this source")
    rates = torch.tensor([0.0, _MAX_RATE])
    axes.plot(rates, decibels(classical.gaussian_distortion(rates)), "k:", label="R(D) of a Gaussian")

    for label, quantizer in (("Midtread", classical.midtread), ("Dead zone", classical.dead_zone)):
        outputs = [quantizer(samples, size) for size in torch.logspace(-1.3, 0.9, 20)]
        errors = torch.stack([(output - samples).square().mean() for output in outputs])
        entropies = [classical.empirical_entropy(output) for output in outputs]
        axes.plot(entropies, decibels(errors), label=f"{label}, entropy coded")
    bits = [count for count in range(1, _MAX_RATE + 1) if 2**count <= len(values)]
    errors = torch.tensor([classical.lloyd_max(samples, 2**count).mse for count in bits])
    axes.plot(bits, decibels(errors), "o-", label="Lloyd–Max, fixed length")
    axes.set(title="Quantizers", xlabel="Bits a sample", ylabel="SQNR (dB)")
    axes.set(xlim=(0, _MAX_RATE + 0.1), ylim=(0, 34))
    axes.legend(frameon=False, loc="upper left", fontsize=9)
