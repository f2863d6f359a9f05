"""Handing the unfinished runs to a Hydra launcher."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobStatus
from hydra.types import HydraContext
from omegaconf import DictConfig
from tqdm import tqdm

from sharpnet.errors import SharpnetError
from sharpnet.sweep.hydra_config import expose, overrides, spell
from sharpnet.sweep.plan import Plan
from sharpnet.sweep.trial import Trial

RUNS = "runs"

_RESUME = "Finished scenes are kept: run the same command again to resume."


@dataclass(frozen=True)
class _Job:
    """What a worker calls. It holds the runs as they were planned, so editing a config cannot change a queued one."""

    runs: dict[str, Trial]
    folders: list[Path]

    def __call__(self, _: DictConfig) -> None:
        expose(self.folders)
        folder = Path(HydraConfig.get().runtime.output_dir)
        for _scene in self.runs[folder.name].execute(folder):
            pass


def launch(plan: Plan, runs: Sequence[Trial], folder: Path, progress: bool) -> None:
    """Finish ``runs`` under ``folder``."""
    config = plan.composer.compose(plan.shared | {"hydra.sweep.dir": spell(str(folder))})
    if config.hydra.runtime.choices["hydra/launcher"] == "basic" and not config.hydra.callbacks:
        _in_this_process(runs, folder, progress)
        return
    context = HydraContext(plan.composer.loader, Callbacks(config))
    job = _Job({run.key: run for run in runs}, plan.composer.folders)
    earlier = HydraConfig.instance().cfg
    try:
        HydraConfig.instance().set_config(config)
        launcher = Plugins.instance().instantiate_launcher(context, job, config)
        batch = [overrides(plan.shared | {"hydra.sweep.subdir": spell(f"{RUNS}/{run.key}")}) for run in runs]
        for returned in launcher.launch(batch, initial_job_idx=0):
            if returned.status is not JobStatus.COMPLETED:
                raise returned._return_value
    except SharpnetError:
        raise
    except Exception as error:  # Each launcher has its own errors for a lost worker or a refused submission.
        cause = " ".join(str(error).split())[:400].rstrip(".")
        raise SharpnetError(f"The launcher stopped ({type(error).__name__}: {cause}). {_RESUME}") from error
    finally:
        HydraConfig.instance().cfg = earlier


def _in_this_process(runs: Sequence[Trial], folder: Path, progress: bool) -> None:
    """Hydra's basic launcher, with a progress bar."""
    total = sum(len(run.pending(folder / RUNS / run.key)) for run in runs)
    with tqdm(desc="Scoring", total=total, unit="scene", leave=False, disable=None if progress else True) as bar:
        for run in runs:
            for _ in run.execute(folder / RUNS / run.key):
                bar.update()
