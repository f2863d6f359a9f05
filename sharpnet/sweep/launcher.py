"""Hand a sweep's unfinished runs to a Hydra launcher."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from hydra.types import HydraContext
from omegaconf import DictConfig
from tqdm import tqdm

from sharpnet.config.composer import add_to_import_path, hydra_session, overrides, spell
from sharpnet.errors import Caller, SharpnetError, present_caller, speaking_to
from sharpnet.sweep.plan import SweepPlan
from sharpnet.sweep.trial import Trial

RUNS = "runs"

_RESUME = "Finished scenes are kept: run the same command again to resume."


@dataclass(frozen=True)
class _WorkerTask:
    """The function that workers call. It holds the planned runs, so editing a config cannot change a queued one."""

    runs: dict[str, Trial]
    folders: list[Path]
    caller: Caller

    def __call__(self, _: DictConfig) -> SharpnetError | None:
        """Finish one run. An error for the user is returned, since Hydra would print its overrides if it was raised."""
        add_to_import_path(self.folders)
        folder = Path(HydraConfig.get().runtime.output_dir)
        try:
            with speaking_to(self.caller):
                list(self.runs[folder.name].execute(folder))
        except SharpnetError as error:
            return error
        return None


def launch(plan: SweepPlan, runs: Sequence[Trial], folder: Path, progress: bool) -> None:
    """Finish ``runs`` with the launcher that the plan names, and save them under ``folder``."""
    config = plan.composer.compose(plan.shared | {"hydra.sweep.dir": spell(str(folder))})
    if config.hydra.runtime.choices["hydra/launcher"] == "basic":
        _in_this_process(runs, folder, progress)
        return
    task = _WorkerTask({run.key: run for run in runs}, plan.composer.import_folders, present_caller())
    jobs = [overrides(plan.shared | {"hydra.sweep.subdir": spell(f"{RUNS}/{run.key}")}) for run in runs]
    earlier = HydraConfig.instance().cfg
    try:
        with hydra_session():
            HydraConfig.instance().set_config(config)
            no_callbacks: Any = Callback()
            context = HydraContext(GlobalHydra.instance().config_loader(), no_callbacks)
            for job in Plugins.instance().instantiate_launcher(context, task, config).launch(jobs, initial_job_idx=0):
                if job.return_value is not None:
                    raise job.return_value
    except SharpnetError:
        raise
    except Exception as error:  # Each launcher has its own errors for a lost worker or a refused submission.
        cause = " ".join(str(error).split())[:400].rstrip(".")
        raise SharpnetError(f"The launcher stopped ({type(error).__name__}: {cause}). {_RESUME}") from error
    finally:
        HydraConfig.instance().cfg = earlier


def _in_this_process(runs: Sequence[Trial], folder: Path, progress: bool) -> None:
    """Finish the runs one after another, with a progress bar."""
    total = sum(len(run.pending(folder / RUNS / run.key)) for run in runs)
    with tqdm(desc="Scoring", total=total, unit="scene", leave=False, disable=None if progress else True) as bar:
        for run in runs:
            for _ in run.execute(folder / RUNS / run.key):
                bar.update()
