"""The shipped codec: a wavelet pyramid, with networks before, inside and after its quantizer.

To learn it, read `networks/` and `model.py`. Each part here imports only from those below it:

    codec.py      the options, the efforts and the shipped weights
    screen/       the palette for screenshots, diagrams and text
    designs.py    which design a set of weights belongs to
    released/     v1 and v2, frozen, which use none of the rest
    fast/         compiled kernels, and the one place that puts them in
    search/       effort=best
    model.py      the data flow
    perceptual/   tune=perceptual: a step for each band and block
    bitstream/    tiles, patches and side information
    networks/     the wavelet and the three networks, in plain PyTorch
"""
