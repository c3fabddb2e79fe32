"""`train`: from the user's arguments and a run's folder to one model, or to one for each λ."""

import functools
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import nn
from torch.utils.data import Dataset

from ratelab.codec.family import Family
from ratelab.codec.interface import Codec
from ratelab.disk.documents import read_toml
from ratelab.disk.files import PathLike
from ratelab.errors import RatelabError, warn
from ratelab.loading.registry import untrained_codec
from ratelab.tensors.copies import copy_module
from ratelab.tensors.devices import choose_device
from ratelab.train.data.images import Transform
from ratelab.train.data.seeds import seed_everything
from ratelab.train.layering import new_settings, resumed_settings, separate_objects
from ratelab.train.loop import Job, TrainingResult, run_steps
from ratelab.train.records.checkpoints import read_checkpoint
from ratelab.train.records.folder import RunFolder
from ratelab.train.records.paths import Paths
from ratelab.train.records.replacing import discard_replaced, set_aside
from ratelab.train.settings import CODE, Settings, merge
from ratelab.train.steps.devices import denormals_flushed, process_group

Callback = Callable[[Codec, dict[str, Any]], object]


def train(
    data: PathLike | Sequence[PathLike] | Dataset | None = None,
    *,
    model: nn.Module | PathLike | None = None,
    out: PathLike,
    config: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    transform: Transform | None = None,
    on_step: Callback | None = None,
    on_validation: Callback | None = None,
    quiet: bool = False,
    **settings: Any,
) -> TrainingResult:
    """Train `model` on `data`, and keep the run in the folder `out`.

    `model` is a spec, a `Codec` or a module in CompressAI's style. An object is trained in place, unless
    several `lmbda` train a copy each. `data` and `valid` are images and folders, or a torch `Dataset` whose
    items are images, or tuples or dicts that start with one. `transform`, such as one of torchvision's, gets
    each file's image as uint8 (C, H, W) before it is cropped.

    Other keywords are the fields of `Settings`. They override the TOML file `config`, which overrides a
    resumed run's settings or the recipe. Five of them may also be Python objects:

    - `metric` is a `Metric`, a function, or a mapping from those to their weights.
    - `loss(x, out, *extras)` replaces the rate-distortion loss. It gets the batch, the `CodecOutput` and the
      rest of a `Dataset`'s items, and `outputs`, `step`, `quality`, `lmbda` and `codec` if it names them. It
      returns a tensor, or a dict of terms to log, whose "loss" or else whose sum is minimized. Its
      `state_dict`, if it has one, is saved and resumed. A module's weights are trained, unless they are
      frozen or in evaluation mode. They lower the same loss, or else what its method `own_loss` returns,
      which is called like it on detached tensors. Their optimizer is Adam at `lr`, or else what its method
      `own_optimizer(parameters)` returns.
    - `gan` is a discriminator. It gets a batch of images, and `original`, `outputs`, `step`, `quality` and
      `lmbda` if it names them. It returns logits, or a list of them, that are high for real images.
    - `optimizer` is a torch optimizer, or a function that makes one from the parameters. The function also
      gets `lr` and `codec` if it names them.
    - `scheduler` is a torch scheduler, or a function that makes one from the optimizer. It is stepped after
      each epoch in a run of `epochs`, and after each step in any other.

    `on_step(codec, figures)` follows each update, and `on_validation(codec, figures)` each validation, of the
    averaged weights. The figures are the log's. Both run in the first process only.
    """
    functions = {"transform": transform, "on_step": on_step, "on_validation": on_validation}
    objects, named = separate_objects({"data": data, "model": model} | settings | functions)
    overrides = merge({} if config is None else read_toml(config), named)
    folder = RunFolder(out)
    device = _device_name(overrides, folder, resume)
    with process_group(device) as world, denormals_flushed(), ExitStack() as held:

        def read_folder() -> tuple[Paths, dict[str, Any], bool, bool]:
            folder.check_free(resume=resume, overwrite=overwrite)
            if not resume:
                return Paths(), {}, False, False
            # A family has no checkpoint of its own, and nor has a run that was killed before its first.
            started = folder.checkpoint.exists()
            earlier = read_toml(folder.settings) if folder.settings.exists() and not started else {}
            return Paths.read(folder, overrides), earlier, started, bool(folder.members())

        @functools.cache  # once, however many models the run has
        def claim_run() -> None:
            held.enter_context(folder.locked())
            folder.check_free(resume=resume, overwrite=overwrite)  # another run may have come meanwhile
            if overwrite:
                held.enter_context(set_aside(folder, paths))
            paths.write(folder)

        def claim(target: RunFolder) -> None:
            claim_run()
            if target is not folder:
                # A family records only what the user gave. Each member applies the recipe itself.
                folder.write_settings(Settings(**overrides), only=overrides)
                held.enter_context(target.locked())
                paths.write(target)

        paths, earlier, started, has_members = world.on_main(read_folder)
        overrides = merge(earlier, overrides)
        job = Job(objects, paths, world, resume, quiet, claim)
        start = None if started else _starting_codec(Settings(**overrides), job)
        if start is None or start.rate_levels or (len(Settings(**overrides).lmbda) < 2 and not has_members):
            result = _train_one(folder, overrides, start, job)
        else:
            result = _train_family(folder, overrides, start, job)
        if world.is_main and not result.interrupted:
            discard_replaced(folder, paths)
    return result


def _train_one(folder: RunFolder, overrides: dict[str, Any], codec: Codec | None, job: Job) -> TrainingResult:
    """`codec` is None only if there is a checkpoint, whose settings then name it."""
    state = job.world.on_main(
        lambda: read_checkpoint(folder.checkpoint) if job.resume and folder.checkpoint.exists() else None
    )
    if state is None and codec is not None:
        return run_steps(codec, new_settings(codec, overrides, job.objects), folder, None, job)
    settings = resumed_settings(state, overrides, job.objects, job.paths)
    return run_steps(_starting_codec(settings, job) if codec is None else codec, settings, folder, state, job)


def _train_family(folder: RunFolder, overrides: dict[str, Any], start: Codec, job: Job) -> TrainingResult:
    """One ordinary run for each λ, in a folder of its own. A member that has ended takes no step."""
    settings = Settings(**overrides)
    if not settings.lmbda:
        raise RatelabError(
            f"{folder.path} holds a run of several λ; name them with --lambda, and give no quality"
        )
    results: dict[str, TrainingResult] = {}
    stateful = [key for key in ("loss", "gan") if hasattr(job.objects.get(key), "state_dict")]
    for lmbda in settings.lmbda:
        # Each member trains its own copy of a loss or a discriminator that has state.
        copies = {key: copy_module(job.objects[key]) for key in stateful}
        member, own_job = folder.member(lmbda), replace(job, objects={**job.objects, **copies})
        result = _train_one(member, overrides | {"lmbda": [lmbda]}, copy_module(start), own_job)
        results[member.path.name] = result
        if result.interrupted:
            break
        start = result.codec if settings.chain else start
    return replace(
        result,
        codec=Family({name: one.codec for name, one in results.items()}).eval(),
        model=folder.path,
        steps=sum(one.steps for one in results.values()),
        seconds=sum(one.seconds for one in results.values()),
        skipped=sum(one.skipped for one in results.values()),
    )


def _starting_codec(settings: Settings, job: Job) -> Codec:
    objects = job.objects
    if not all(getattr(settings, key) or key in objects for key in ("data", "model")):
        raise RatelabError(
            "name the images and the model, as in: ratelab train photos/ --model cnn --out run"
        )
    for key in CODE:  # settings from a file may stand for objects that an earlier run had
        if (text := getattr(settings, key)).startswith("<") and key not in objects:
            raise RatelabError(f"the {key} {text} came from Python; pass {key}= to train() again")
    seed_everything(torch.device("cpu"), settings.seed)
    codec = objects["model"] if "model" in objects else untrained_codec(job.paths.located(settings).model)
    if isinstance(codec, Family):
        members = ", ".join(codec.members)
        raise RatelabError(f"that is a family; name one of its members to start from: {members}")
    if not codec.differentiable:
        raise RatelabError(f"{codec.name} is not differentiable, so it cannot be trained")
    return codec


def _device_name(overrides: dict[str, Any], folder: RunFolder, resume: bool) -> str:
    """A resumed run keeps its device, unless it spans machines, which may not all see its folder."""
    one_machine = os.environ.get("WORLD_SIZE") == os.environ.get("LOCAL_WORLD_SIZE")
    if "device" in overrides or not (resume and one_machine and folder.settings.exists()):
        return Settings(device=overrides.get("device", "auto")).device
    name = str(read_toml(folder.settings).get("device", "auto"))
    try:
        choose_device(name)
    except RatelabError as error:
        warn(f"{error}; the run goes on with device=auto")
        return "auto"
    return name
