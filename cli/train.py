"""`ratelab train`."""
# ruff: noqa: B008 (typer reads each flag from its default)

import os
from pathlib import Path
from typing import Any

from typer import Argument, Context, Exit, Option

from ratelab.cli import common

HELP = common.epilog(
    "ratelab train photos/ --model cnn --out run --minutes 10",
    "ratelab train photos/ --model net.py:Net:N=192 --lambda 0.0067 --lambda 0.025 --out ours",
    "ratelab train photos/ --model net.py:Net:model=run --metric mse+0.005*lpips --gan patch --out sharp",
    "ratelab train --out ours --resume",
    specs=True,
)


def _option(text: str, metavar: str | None = None) -> Any:
    return Option(None, help=text, metavar=metavar, show_default=False)


def train(
    context: Context,
    out: Path = Option(metavar="DIR", help="The run's folder."),
    data: list[Path] | None = Argument(None, help="Images, or folders of them.", show_default=False),
    model: str | None = _option("A codec to train, or a trained model to fine-tune.", "SPEC"),
    data_weights: list[float] | None = Option(
        None, "--data-weight", help="A share of the crops, once for each path in DATA (by image count)."
    ),
    recipe: str | None = _option("Other defaults: those of CompressAI's example script.", "compressai"),
    steps: int | None = _option("The run's length in steps, for each λ."),
    epochs: int | None = _option("The run's length in passes over the images, for each λ."),
    minutes: float | None = _option("The run's length in minutes, for each λ (10)."),
    resume: bool = Option(False, "--resume", help="Continue the run in DIR, if there is one."),
    overwrite: bool = Option(False, "--overwrite", help="Replace the run in DIR."),
    config: Path | None = _option("A TOML file of settings. Flags override it.", "FILE"),
    lmbda: list[float] | None = Option(
        None,
        "--lambda",
        help="The rate, as in bpp + λ·255²·MSE. Repeat it for several models, or for the levels of one.",
    ),
    chain: bool | None = _option("Start each λ from the model of the one before (off)."),
    metric: str | None = _option("The distortion: a name, FILE.py:NAME or a sum: mse+0.1*lpips (mse)."),
    loss: str | None = _option("Your own loss, in place of the rate-distortion loss.", "FILE.py:NAME"),
    quality: str | None = _option("One quality or a range (1:100).", "Q|LOW:HIGH"),
    balance: float | None = _option("How much to favour low qualities, from 0 to 1 (0.4)."),
    freeze: list[str] | None = _option("Weights to leave as they are, such as 'g_a.*'.", "PATTERN"),
    gan: str | None = _option("Train against a discriminator.", "patch|FILE.py:CLASS"),
    gan_loss: str | None = _option("non-saturating, hinge or least-squares (non-saturating).", "NAME"),
    gan_weight: float | None = _option("The weight of the adversarial term (0.1)."),
    gan_start: int | None = _option("The step from which the discriminator takes part (0)."),
    gan_lr: float | None = _option("The discriminator's learning rate (0.0001)."),
    batch_size: int | None = _option("Crops in a step, for each process (6)."),
    crop: int | None = _option("A crop's side in pixels (128)."),
    candidates: int | None = _option("Use the most detailed of so many crops (1)."),
    augment: bool | None = _option("Flip, rescale and recolour the crops (on)."),
    cache_mb: int | None = _option("Larger sets of images are streamed (2048)."),
    workers: int | None = _option("Processes that read a streamed set (2)."),
    optimizer: str | None = _option("The optimizer (soap).", "soap|adam|FILE.py:NAME"),
    lr: float | None = _option("The highest learning rate (0.003)."),
    aux_lr: float | None = _option("Lower aux_loss with an Adam of this rate, as CompressAI does."),
    momentum: float | None = _option("The decay of the gradient's average (0.9)."),
    warmup: int | None = _option("Steps over which the learning rate rises (40)."),
    decay: float | None = _option("The last share of the run, over which it falls (0.7)."),
    milestones: list[int] | None = Option(
        None, "--milestone", help="Lower the rate at this epoch, or without --epochs at this step."
    ),
    patience: int | None = _option("Lower it after more than so many epochs without a better loss."),
    lr_factor: float | None = _option("What a milestone or a plateau multiplies it by (0.1)."),
    scheduler: str | None = _option("A function that makes a torch scheduler.", "FILE.py:NAME"),
    weight_decay: float | None = _option("Shrinks kernels by this times the rate (0)."),
    clip: float | None = _option("The largest gradient norm; 0 for any (0.3)."),
    average: float | None = _option("The decay of the weights' average; 0 for none (0.999)."),
    seed: int | None = _option("Decides the start, the crops and the noise (0)."),
    device: str | None = _option("Such as cpu, cuda, cuda:1 or mps (auto)."),
    precision: str | None = _option("auto takes bf16 where it is fast.", "auto|float32|bf16"),
    validate: bool | None = _option("Validate on real files (on)."),
    check: bool | None = _option("Check your model's files at the first validation (on)."),
    valid: list[Path] | None = _option("Validation images (four held out of DATA).", "PATH"),
    valid_every: int | None = _option("Steps between validations (five a run)."),
    valid_crop: int | None = _option("Validate on centres of this side; 0 for all (256)."),
    baselines: list[str] | None = Option(
        None, "--baseline", metavar="SPEC", help="Codecs to validate against (libjpeg, openjpeg)."
    ),
    log_every: int | None = _option("Steps for each line of the log (10)."),
    save_seconds: float | None = _option("Seconds between checkpoints (60)."),
    quiet: bool = Option(False, "--quiet", help="Show no progress."),
) -> None:
    """Train a codec on folders of images. A codec's own recipe may replace the defaults in brackets."""
    import ratelab.train

    given = {key: value for key, value in context.params.items() if value not in ((), [])}
    result = ratelab.train.train(**given)
    if os.environ.get("RANK", "0") == "0":
        skipped = f", {result.skipped} skipped" if result.skipped else ""
        advice = "; interrupted, continue with --resume" if result.interrupted else ""
        print(f"{result.model}: {result.steps:,} steps in {result.seconds:.0f} s{skipped}{advice}")
    if result.interrupted:
        raise Exit(130)
