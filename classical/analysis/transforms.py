"""The sections on decorrelation: colour, the DCT, energy compaction and wavelets."""

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional

from ratelab import classical
from ratelab.classical.analysis import parts
from ratelab.classical.analysis.parts import Section, Table, heat_map, luma, matrix, new_plot, picture, plot

_NAMES = {"dct": "DCT", "real-dft": "DFT", "wht": "Walsh–Hadamard", "klt": "KLT, fitted to this picture"}
_WAVELET_LEVELS = 3
_NEGLIGIBLE = 1e-4  # a variance, in squared 8-bit levels, that is only rounding error


def colour_planes(x: Tensor) -> Section:
    title = "Colour planes and their correlation"
    if len(x) == 1:
        return Section(title, "The picture is grey: it has one plane, so there is no colour to decorrelate.")
    ycbcr = classical.rgb_to_ycbcr(x)
    shown = ycbcr + torch.tensor([0, 0.5, 0.5])[:, None, None]
    rgb_names, ycbcr_names = ("R", "G", "B"), ("Y", "Cb", "Cr")
    return Section(
        title,
        "Red, green and blue are strongly correlated. A colour transform gathers what they share into one "
        "brightness plane, Y, and leaves two faint colour differences, which cost few bits.",
        [
            [picture(plane, name) for plane, name in zip(x, rgb_names, strict=True)],
            [picture(plane, name) for plane, name in zip(shown, ycbcr_names, strict=True)],
            [_correlations(x, rgb_names), _correlations(ycbcr, ycbcr_names)],
        ],
    )


def dct_spectrum(x: Tensor) -> Section:
    plane = luma(x) - 128
    basis = classical.BlockTransform.named("dct", 8).basis_images()
    tiles = functional.pad(0.5 + 2 * basis, (0, 1, 0, 1), value=1)
    spectrum = classical.dct2(plane).abs().add(1).log10()
    deviations = classical.block_dct(plane).square().mean((0, 1)).sqrt()
    caption = "The DCT of all of Y. Frequency rises to the right and downwards."
    row: list[parts.Picture | Table] = [
        picture(classical.from_blocks(tiles)[:-1, :-1], "The 64 basis images.", magnified=True),
        matrix(deviations, "The RMS of each one's coefficient, over this picture's blocks of Y."),
        heat_map(spectrum, 3, "log₁₀(1 + |coefficient|)", caption),
    ]
    return Section(
        "The DCT basis and the spectrum",
        "The DCT writes each 8×8 block as a sum of 64 cosine patterns. Photographs are mostly smooth, so "
        "their energy lies in the few patterns at the top left.",
        [row],
    )


def coefficients_kept(x: Tensor) -> Section:
    plane = luma(x).double() - 128
    figure, (by_kind, by_size) = new_plot(2)
    curves = [(by_kind, kind, 8, label) for kind, label in _NAMES.items()]
    curves += [(by_size, "dct", size, f"{size}×{size}") for size in (4, 8, 16, 32)]
    gains = {}
    for axes, kind, size, label in curves:
        coefficients = classical.BlockTransform.named(kind, size, fit=plane)(plane)
        # The transforms are orthonormal, so the error is the energy of what is dropped.
        energies = coefficients.square().flatten()
        dropped = energies.mean() * (1 - classical.energy_compaction(energies))
        counts = (torch.logspace(-2, -0.3, 60) * len(energies)).long()
        style = {"wht": ":", "klt": "--"}.get(kind, "-")  # the curves lie close together
        axes.plot(100 * counts / len(energies), dropped[counts - 1].clamp(min=0).sqrt(), style, label=label)
        variances = classical.coefficient_variances(coefficients).flatten().clamp(min=_NEGLIGIBLE)
        gains[f"{_NAMES[kind]}, {size}×{size}"] = f"{float(classical.coding_gain(variances)):z.2f} dB"
    for axes, title in ((by_kind, "By transform, at 8×8"), (by_size, "By block size, with the DCT")):
        axes.set(title=title, xlabel="Coefficients kept (%)", ylabel="RMS error (8-bit levels)", xscale="log")
        axes.set_xticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
        axes.set_ylim(bottom=0)
        axes.legend(frameon=False)
    caption = "Coding gain: the arithmetic over the geometric mean of the coefficients' variances."
    table = Table(caption, list(gains.items()), ("Transform", "Coding gain"))
    return Section(
        "Error against coefficients kept",
        "Keep only the largest coefficients of Y and drop the rest: the better a transform packs energy, the "
        "lower its curve. The KLT has the greatest coding gain of any orthonormal transform of its size, but "
        "must be fitted and sent. The DCT usually comes close, for free.",
        [[plot(figure, "The largest coefficients are chosen over the whole plane.")], [table]],
    )


def wavelet_mosaic(x: Tensor) -> Section:
    plane = luma(x)
    pyramid = classical.dwt2(plane - plane.mean(), "9/7", levels=_WAVELET_LEVELS)
    gains = classical.synthesis_gains("9/7", levels=_WAVELET_LEVELS)
    energies = classical.subband_energies(pyramid, gains=gains)
    total = max(float(sum(energies.values())), _NEGLIGIBLE)
    rows = [
        [name, f"{band.numel() / plane.numel():.1%}", f"{float(energy) / total:.2%}"]
        for (name, energy), band in zip(energies.items(), pyramid.bands(), strict=True)
    ]
    caption = f"{_WAVELET_LEVELS} levels of the 9/7 wavelet on Y. Grey is zero; each band has its own scale."
    table = Table("Shares of the whole, without the mean.", rows, ("Band", "Coefficients", "Energy"))
    return Section(
        "The wavelet mosaic",
        "A wavelet splits the picture into a small copy and three bands of detail, then splits the copy "
        "again. HL, to the right, holds vertical edges; LH, below, horizontal ones; HH, diagonal ones.",
        [[plot(_labelled_mosaic(pyramid, list(energies)), caption), table]],
    )


def _labelled_mosaic(pyramid: classical.Pyramid, names: list[str]) -> Figure:
    whole = classical.mosaic(pyramid, normalize=True)
    figure, axes = parts.picture_axes(whole)
    axes.imshow(whole.numpy(), cmap="gray", vmin=0, vmax=1)
    corners, (rows, columns) = [(0, 0)], pyramid.low.shape
    for right, below, _ in pyramid.details:
        corners += [(columns, 0), (0, rows), (columns, rows)]
        rows, columns = rows + below.shape[0], columns + right.shape[1]
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
    for name, corner in zip(names, corners, strict=True):
        axes.annotate(name, corner, (2, -2), textcoords="offset points", va="top", fontsize=8, bbox=box)
    return figure


def _correlations(planes: Tensor, names: tuple[str, ...]) -> Table:
    covariance = (255 * planes.double()).flatten(1).cov()
    spreads = covariance.diagonal().sqrt()
    flat = covariance.diagonal() < _NEGLIGIBLE

    def cell(i: int, j: int) -> str:
        return "–" if flat[i] or flat[j] else f"{covariance[i, j] / spreads[i] / spreads[j]:z.2f}"

    rows = [[name, *(cell(i, j) for j in range(3)), f"{spreads[i]:.1f}"] for i, name in enumerate(names)]
    return Table(f"Correlations of {', '.join(names)}, and standard deviations.", rows, ("", *names, "σ"))
