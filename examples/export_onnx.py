"""Export a learned codec's two transforms to ONNX, and run them in onnxruntime.

    pip install onnx onnxruntime onnxscript
    python examples/export_onnx.py run/model.safetensors photo.png OUT

The entropy model stays in ratelab, whose arithmetic is what lets its files decode anywhere.
"""

import sys
from pathlib import Path

import onnxruntime
import torch

import ratelab
from ratelab.learned import export_transforms
from ratelab.learned.entropy.channel import Estimator
from ratelab.pixels import psnr


def run(path, *inputs):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    feed = {slot.name: x.numpy() for slot, x in zip(session.get_inputs(), inputs, strict=True)}
    return [torch.from_numpy(output) for output in session.run(None, feed)]


@torch.no_grad()
def main(spec, image, out, quality=50.0):
    codec, x = ratelab.get_codec(spec).eval(), ratelab.read_image(image)[None, :3].expand(1, 3, -1, -1)
    qualities, paths = torch.tensor([quality]), [Path(out, "analysis.onnx"), Path(out, "synthesis.onnx")]
    Path(out).mkdir(parents=True, exist_ok=True)
    programs = export_transforms(codec, x.shape[2:])
    for program, path in zip(programs, paths, strict=True):
        torch.onnx.export(program, f=path, external_data=False, verbose=False)

    # ONNX has lists of tensors where PyTorch has dicts, in the same order.
    names = programs[0].call_spec.out_spec.context
    latents = dict(zip(names, run(paths[0], x, qualities), strict=True))
    decoded = codec.transmit(Estimator(x.shape, latents), qualities)
    (picture,) = run(paths[1], *decoded.values(), qualities)

    picture, own = picture[0].clamp(0, 1), codec.estimate(x, quality).x_hat[0].clamp(0, 1)
    print(f"PSNR: {psnr(x[0], picture):.3f} dB in onnxruntime, and {psnr(x[0], own):.3f} dB in PyTorch")
    return picture, own


if __name__ == "__main__":
    main(*sys.argv[1:])
