"""Calling a network that we know nothing of: on padded images, on trial images, and with one-line errors."""

import inspect
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ratelab.errors import RatelabError
from ratelab.learned.foreign.arguments import ADAPTER, other_interface, taken_by
from ratelab.learned.foreign.conditions import coding, without_cuda_calls
from ratelab.learned.foreign.levels import EXAMPLE, Level
from ratelab.learned.foreign.padding import ShapeError, Size, SizeSearch, padded, with_channels
from ratelab.loading.user_code import cause
from ratelab.tensors.devices import device_of, without_autocast
from ratelab.tensors.nested import tensors_in

_SAMPLED_VALUES = 4  # of each tensor
_PATIENCE = 5  # seconds of preparation, after which the user is told what is going on


class Runner(SizeSearch):
    """Calls a network. No trial runs before it is needed, so the network can first move to its device."""

    def __init__(self, network: nn.Module, pad: int | None, levels: list[Level]) -> None:
        first = next((part for part in network.modules() if isinstance(part, nn.Conv2d)), None)
        super().__init__(pad, 3 if first is not None and first.in_channels == 3 else None)
        self.network, self.name, self.levels = network, type(network).__name__, levels
        self.tried_state: object = None
        """The `sample_state` after the last trial."""

    def padded(self, x: Tensor) -> Tensor:
        """A batch as the network takes it."""
        if self.channels() == 1 and x.shape[1] == 3 and not torch.equal(x[:, 1:], x[:, :2]):
            raise RatelabError(f"{self.name} codes grey images, and this one is in colour")
        x = converted_for(self.network, with_channels(x, self.channels()))
        return padded(x, self.size_for((x.shape[2], x.shape[3])))

    def small_batch(self) -> Tensor:
        """Noise at a small size that the network takes. If a size has passed, that needs no further trial."""
        return self.noise(self.channels(), (self.passed_sizes() or [self.least_size()])[0])

    def noise(self, channels: int, size: Size) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        noise = torch.rand(1, channels, *size, generator=generator, dtype=torch.float32, device="cpu")
        return converted_for(self.network, noise)

    def forward(self, batch: Tensor, level: Level) -> tuple[Mapping[str, Any], list[Tensor]]:
        """All that the network returns, and every tensor of likelihoods."""
        arguments = taken_by(self.network, "forward", level)
        with self.calling("forward", batch, **arguments), without_cuda_calls():
            out = self.network(batch, **arguments)
        likelihoods = tensors_in(out.get("likelihoods")) if isinstance(out, Mapping) else []
        if not (likelihoods and isinstance(out.get("x_hat"), Tensor)):
            raise other_interface(self.network, "forward", "a dict with x_hat and likelihoods", out)
        if out["x_hat"].shape != batch.shape:
            raise ShapeError(
                f"{self.name}.forward must return x_hat shaped like its input, {tuple(batch.shape)}, "
                f"but gave {tuple(out['x_hat'].shape)}"
            )
        return out, likelihoods

    def trial(self, channels: int, size: Size) -> None:
        self.try_batch(self.noise(channels, size))

    def try_batch(self, batch: Tensor) -> None:
        with self.preparing(f"trying an image of {batch.shape[3]}×{batch.shape[2]}"), coding():
            self.forward(batch, self.levels[0])
        self.tried_state = sample_state(self.network)

    @contextmanager
    def calling(self, method: str, /, *listed: Any, **named: Any) -> Iterator[None]:
        """Make one line of whatever goes wrong in a call of the network's method with these arguments."""
        try:
            yield
        except (RatelabError, MemoryError):
            raise
        except Exception as error:  # anyone's model, so anything
            name = f"{self.name}.{method}"
            if method in ("forward", "compress", "decompress") and isinstance(error, TypeError):
                _check_call(name, getattr(self.network, method), listed, named)
            where = f" on {tuple(listed[0].shape)}" if method == "forward" else ""
            raise RatelabError(f"{name}{where} failed: {cause(error)}") from error

    @contextmanager
    def preparing(self, work: str) -> Iterator[None]:
        """Run the network in evaluation mode, and leave no trace. If that takes long, tell the user why."""
        timer = threading.Timer(
            _PATIENCE, lambda: print(f"{self.name}: {work} (once)…", file=sys.stderr, flush=True)
        )
        modes = [(part, part.training) for part in self.network.modules()]
        timer.start()
        try:
            self.network.eval()
            with (
                torch.inference_mode(False),  # tensors that the network keeps must serve in training too
                torch.no_grad(),
                without_autocast(device_of(self.network)),
                torch.random.fork_rng(devices=[]),
            ):
                yield
        finally:
            timer.cancel()
            timer.join()  # workers may be forked from this process next
            for part, mode in modes:
                part.training = mode


def converted_for(network: nn.Module, x: Tensor) -> Tensor:
    """`x` on the network's device, and in its dtype."""
    weight = next((weight for weight in network.parameters() if weight.is_floating_point()), None)
    return x.to(device_of(network)) if weight is None else x.to(weight)


def sample_state(network: nn.Module) -> object:
    """What changes with the weights: torch's count of writes, and a few values for writes to `.data`."""
    tensors = [tensor for tensor in (*network.parameters(), *network.buffers()) if tensor.numel()]
    samples = [t.detach().flatten()[:: -(-t.numel() // _SAMPLED_VALUES)].float() for t in tensors]
    # The count is private to torch. Without it, the samples alone tell.
    writes = [0 if w.is_inference() else getattr(w, "_version", 0) for w in network.parameters()]
    return writes, torch.cat(samples).cpu().numpy().tobytes() if samples else b""


def _check_call(name: str, method: Any, listed: tuple[Any, ...], named: dict[str, Any]) -> None:
    """Raise an error that tells the ways out, if the method's signature does not take these arguments."""
    try:
        signature = inspect.signature(method)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*listed, **named)
    except TypeError as error:
        estimate = "" if name.endswith(".forward") else ", or measure its likelihoods with estimate=true"
        raise RatelabError(
            f"cannot call {name}({', '.join(signature.parameters)}): {error}; give such arguments with "
            f"rates=, as in {EXAMPLE}{estimate}; {ADAPTER}"
        ) from None
