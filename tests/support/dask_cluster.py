"""A dask cluster on this machine."""

import logging

from distributed import LocalCluster


def loopback_cluster(**options):
    """It allows no failures, so that the batch, and not dask, has to send a lost worker's jobs again."""
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    place = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "scheduler_kwargs": scheduler}
    return LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=logging.CRITICAL, **place, **options)
