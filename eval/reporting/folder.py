"""The files of a saved study, by their paths in its folder."""

import json
from pathlib import Path

from ratelab.disk.files import read_text
from ratelab.disk.names import file_stems
from ratelab.errors import RatelabError
from ratelab.eval.reporting import formats, latex, page, tables
from ratelab.eval.reporting.saved_plots import plot_files
from ratelab.eval.study import Study
from ratelab.eval.study_files import CONFIG_MARK, CONFIG_NAME, STUDY_NAME, config_text, study_bytes


def study_files(study: Study, folder: Path) -> dict[str, bytes]:
    """All the files of a study. A named set has a folder of its own, which is a whole study too."""
    files = _shared_files(study, folder)
    stems = file_stems([results.name for results in study.sets], [*files, "curves", CONFIG_NAME])
    for results in study.sets:
        own = {"per_image.csv": tables.per_image_csv(results), "per_point.csv": tables.per_point_csv(results)}
        for name, stem in file_stems(results.own_names()).items():
            own[f"curves/{stem}.json"] = json.dumps(results.curves[name].document(), indent=1).encode()
        if results.name:
            stem = stems[results.name]
            alone = files if len(study.sets) == 1 else _shared_files(study.part([results]), folder / stem)
            own = {f"{stem}/{name}": data for name, data in (own | alone).items()}
        files = files | own
    if study.command and not _is_the_users(folder / CONFIG_NAME):
        files[CONFIG_NAME] = config_text(study.config).encode()
    return files


def _shared_files(study: Study, folder: Path) -> dict[str, bytes]:
    summary = tables.summary(study)
    return {
        STUDY_NAME: study_bytes(study),
        "table.md": "\n".join(map(formats.as_markdown, summary)).encode(),
        "table.tex": "\n".join(map(latex.as_latex, summary)).encode(),
        **plot_files(study, folder),
        "report.html": page.render(study),
    }


def _is_the_users(path: Path) -> bool:
    try:
        return path.exists() and not read_text(path).startswith(CONFIG_MARK)
    except RatelabError:
        return True
