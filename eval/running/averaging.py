"""From measured rows to mean curves that all cover the same images, with a note for all that is left out."""

from collections.abc import Iterable, Iterator

import numpy as np

from ratelab.disk.names import printable, some
from ratelab.errors import RatelabError, first_line, warn
from ratelab.eval.quality.metric import AnyMetric, SetMetric
from ratelab.eval.quality.names import METRICS, TIMES
from ratelab.eval.quality.scoring import sample_doubt
from ratelab.eval.rd.curves import Curve, mean_over_images, pools_errors
from ratelab.eval.running.harness import ORIGINAL, Harness
from ratelab.eval.running.sweeps import SweepPoint
from ratelab.eval.study import Failure, LosslessResult


class Averages:
    """The means of a finished harness's rows."""

    def __init__(self, harness: Harness) -> None:
        self._harness, self.average = harness, harness.plan.average
        self.notes: list[str] = []
        self.images = np.array(sorted(harness.facts.keys() - harness.unreadable), int)
        """The indices of the images that the means are taken over."""
        self.points: dict[str, dict[SweepPoint, np.ndarray]] = {}
        """The rows of each curve's points, in their order."""
        self.lossless: list[LosslessResult] = []
        self.curves: dict[str, Curve] = {}
        if not harness.candidates:
            return
        tables = self._without_failures()
        for change, images in _grouped((c, i) for i in self.images for c in harness.facts[i].changes).items():
            self._note(f"{change[0].upper()}{change[1:]} before any codec saw them", images)
        for name, settings in tables.items():
            if SweepPoint("lossless") in settings:
                self._add_lossless(name, *settings.values())
            else:
                self._add_points(name, settings)
        if self.points:
            self._make_curves()

    def _without_failures(self) -> dict[str, dict[SweepPoint, np.ndarray]]:
        """Leave out each setting or codec that fails on most images, and then each image with a failure."""
        tables, failed_on = {}, {}
        for name, settings in self._harness.rows.items():
            failed = {setting: np.isnan(rows["bytes"][self.images]) for setting, rows in settings.items()}
            kept = {s: settings[s] for s in settings if self.images.size and failed[s].mean() <= 0.5}
            if not kept:
                reason = "failed on most" if settings else "has no folder for these"
                self.notes.append(f"{name} {reason} images, and is left out.")
                continue
            if dropped := [str(setting) for setting in settings if setting not in kept]:
                self.notes.append(f"{name} mostly failed at {some(dropped)}: left off.")
            tables[name], failed_on[name] = kept, np.any([failed[setting] for setting in kept], 0)
        while tables and np.any(list(failed_on.values()), 0).all():
            worst = max(failed_on, key=lambda name: int(failed_on[name].sum()))
            self.notes.append(
                f"{worst} is left out, as its failures would leave no image that every codec shares."
            )
            del tables[worst], failed_on[worst]
        if not tables:
            raise RatelabError(
                f"nothing could be measured: {min(self._harness.failures, default=self.notes[0])}"
            )
        self.images = self.images[~np.any(list(failed_on.values()), 0)]
        lost = np.setdiff1d(range(len(self._harness.sources)), self.images)
        self._note("Left out of every mean after a failure", lost)
        return tables

    def _add_lossless(self, name: str, rows: np.ndarray) -> None:
        facts = (self._harness.facts[image] for image in self.images)
        raw_bpp = np.mean([image.depth * image.shape[0] for image in facts])
        bpp, *times = (float(rows[key][self.images].mean()) for key in ("bpp", *TIMES))
        self.lossless.append(LosslessResult(name, bpp, float(raw_bpp / bpp), *times))

    def _add_points(self, name: str, settings: dict[SweepPoint, np.ndarray]) -> None:
        if exact := [s for s, rows in settings.items() if np.isinf(rows["psnr-rgb"][self.images]).all()]:
            self.notes.append(
                f"{name} decodes every image exactly at {some(map(str, exact))}: left off its curve."
            )
        # Models and folders come in no known order, so theirs is that of their rates.
        order = sorted(settings, key=lambda s: settings[s]["bpp"][self.images].mean() if s.label else s.value)
        if points := {setting: settings[setting] for setting in order if setting not in exact}:
            self.points[name] = points

    def _make_curves(self) -> None:
        tables = {name: np.stack(list(points.values()), 1) for name, points in self.points.items()}
        every_point = np.concatenate(list(tables.values()), 1)
        exact = np.isinf(every_point["psnr-rgb"][self.images]).any(1)
        if self.average == "mse":
            self._note("Decoded exactly at some setting, and counted with an MSE of 0", self.images[exact])
        elif exact.all():
            self.average = "mse"
            self.notes.append(
                "Every image is decoded exactly somewhere, so the curves show the PSNR of the mean MSE."
            )
        else:
            self._note("Decoded exactly at some setting, and left out of every curve", self.images[exact])
            self.images = self.images[~exact]
        raised = every_point["rate_raised"][self.images].any(1)
        self._note("Too small for some rates, so these were doubled to fit", self.images[raised])

        metrics, covered = self._harness.plan.metrics, {}
        for key, metric in metrics.items():
            if not isinstance(metric, SetMetric):
                covered[key] = np.isfinite(every_point[key][self.images]).all(1) | pools_errors(
                    key, self.average
                )
                self._note_left_out(metric, f"all {key} means", self.images[~covered[key]])
        self._harness.measure_originals(self.images.tolist())
        of_sets: dict[str, dict[str, np.ndarray]] = {name: {} for name in tables}
        for metric in metrics.values():
            for name, key, values in self._distances(metric) if isinstance(metric, SetMetric) else ():
                of_sets[name][key] = values
        for name, table in tables.items():
            self.curves[name] = self._curve(name, table[self.images], covered, of_sets[name])

    def _distances(self, metric: SetMetric) -> Iterator[tuple[str, str, np.ndarray]]:
        """Each codec's results for a metric of a whole set, by key. All points cover the same images."""
        harness, outcomes = self._harness, self._harness.session.outcomes
        features = harness.features[harness.session.metric_keys[metric.name]]
        every_point = [ORIGINAL, *((name, setting) for name in self.points for setting in self.points[name])]
        complete = [i for i in self.images.tolist() if all((*point, i) in features for point in every_point)]
        counts = {image: len(outcomes.samples(features[*ORIGINAL, image])) for image in complete}
        counted = [image for image in complete if counts[image]]
        self._note_left_out(metric, metric.name, np.setdiff1d(self.images, counted))
        if doubt := sample_doubt(metric, sum(counts.values())):
            warn(doubt)
            self.notes.append(f"{doubt}.")
        originals = [features[*ORIGINAL, image] for image in counted]
        for name, points in self.points.items() if counted else ():
            values = dict.fromkeys(points, np.nan)
            for setting in points:
                try:
                    values[setting] = outcomes.distance(
                        metric, originals, [features[name, setting, i] for i in counted]
                    )
                except RatelabError as error:
                    harness.failures.append(
                        Failure("all images", name, str(setting), printable(first_line(error)))
                    )
            if lacking := [str(setting) for setting in points if not np.isfinite(values[setting])]:
                self.notes.append(f"{name} has no {metric.name} at {some(lacking)}.")
            if len(lacking) < len(points):
                yield name, metric.name, np.array(list(values.values()))
                if len(counted) < len(self.images):
                    yield (
                        name,
                        f"bpp:{metric.name}",
                        np.array([r["bpp"][counted].mean() for r in points.values()]),
                    )

    def _curve(
        self, name: str, table: np.ndarray, covered: dict[str, np.ndarray], of_sets: dict[str, np.ndarray]
    ) -> Curve:
        """`table` is (images, points), and `covered` tells the images that count for each metric."""
        results, per_image = {"bpp": table["bpp"].mean(0)}, {"bpp": table["bpp"].copy()}
        for metric, counted in covered.items():
            if counted.any():
                results[metric] = mean_over_images(table[metric][counted], metric, self.average)
                per_image[metric] = np.where(counted[:, None], table[metric], np.nan)
                if not counted.all():
                    results[f"bpp:{metric}"] = table["bpp"][counted].mean(0)
        results |= of_sets | {key: table[key].mean(0) for key in TIMES if np.isfinite(table[key]).all()}
        lists = {key: values.tolist() for key, values in results.items()}
        digests = tuple(self._harness.sources[image].digest for image in self.images)
        return Curve(name, lists, average=self.average, images=digests, per_image=per_image)

    def _note_left_out(self, metric: AnyMetric, what: str, images: Iterable[int]) -> None:
        def reason(image: int) -> str:
            if min(self._harness.facts[image].shape[1:]) < metric.min_side:
                return f"under {metric.min_side} pixels a side"
            if metric.name in METRICS:
                return "without any error, or any signal, in a plane"
            return "it has no finite value for them, or it failed"

        for why, which in _grouped((reason(image), image) for image in images).items():
            self._note(f"Left out of {what}, as {why}", which)

    def _note(self, text: str, images: Iterable[int]) -> None:
        """Say something of these images, if there are any."""
        if names := [self._harness.sources[image].name for image in images]:
            self.notes.append(f"{text}: {some(names)}.")


def _grouped(pairs: Iterable[tuple[str, int]]) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for text, image in pairs:
        groups.setdefault(text, []).append(image)
    return groups
