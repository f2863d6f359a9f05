"""Training a method on an archive. See docs/how-to/train.md.

A method names its trainer in ``configs/method/NAME.yaml``, and ``configs/trainer/TRAINER.yaml`` names the class::

    about:                                       _target_: sharpnet.training.patches.PatchTrainer
      trainer: patches                           size: 200000

The constructor's keywords are the trainer's options, which users set as ``trainer.OPTION``. It checks them and does no
work. The instance is then called with a `Job`, by ``sharpnet train`` and by sweeps alike::

    def __call__(self, job: Job) -> dict[str, Any]:
        arrays = learn(job.sources, job.factor)
        database.save(job.out, job.header(pixel_size, law), arrays)  # sharpnet.io.database
        return {"database": str(job.out)}

It writes ``job.out``, and returns the options with which the method loads that file. With ``job.base`` it must add
``job.sources`` to that earlier database, or refuse. What it leaves in ``job.work`` is still there after a kill.

A method with a trainer and a ``database`` option must build without a database, and raise a `SharpnetError` from
``fit`` when it lacks one. Benchmarks and sweeps then report it as skipped.
"""

from sharpnet.training.job import Job
from sharpnet.training.run import Trained, train

__all__ = ["Job", "Trained", "train"]
