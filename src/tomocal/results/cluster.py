"""Spreading a result's slabs over a Dask cluster."""

import logging
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from importlib.util import find_spec
from typing import Any

from tomocal.errors import InputError, TomocalError, TomocalWarning
from tomocal.fingerprints import code_version
from tomocal.results.formats import stack_names
from tomocal.results.stacks import in_threads
from tomocal.results.writing import Done, Job, Piece, Workers

_CONNECT_SECONDS = 15
# A slab already uses all of a worker's cores, and Numba's kernels may not overlap.
_ONE_SLAB_AT_A_TIME = threading.Lock()


def check_cluster(cluster: Any, format: str) -> None:
    """Raise what saving on `cluster` would raise, without starting one."""
    if cluster is None:
        return
    if stack_names(format) != stack_names("zarr"):
        raise InputError("Only OME-Zarr can be written by several workers. Add format=zarr.")
    if not all(map(find_spec, ("distributed", "cryptography"))):
        raise InputError("cluster= needs Dask. Install tomocal with its extra: '.[cluster]'.")
    if cluster != "local":
        with ExitStack() as opened:
            _check_code(_client(cluster, opened))


@contextmanager
def workers_of(cluster: Any, gpus: int = 0) -> Iterator[Workers]:
    """This process, or those of "local", a scheduler's address, or a Dask client or cluster.

    A slab is sized for a GPU of its own, so local workers could only take turns on the `gpus`.
    """
    if cluster is None or (cluster == "local" and gpus):
        with in_threads(gpus) as each:
            yield each
        return
    with ExitStack() as opened:
        client = _client(cluster, opened)
        yield lambda job, pieces: opened.enter_context(closing(_spread(client, job, pieces)))


def _client(cluster: Any, opened: ExitStack) -> Any:
    from distributed import Client

    if isinstance(cluster, Client):
        return cluster
    if cluster == "local":
        cluster = opened.enter_context(_local_cluster())
    try:
        return opened.enter_context(Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler with cluster={cluster}: {error}. Give `local`, or a "
            "running scheduler's address such as tcp://HOST:8786."
        ) from error


def _check_code(client: Any) -> None:
    """The scheduler unpickles the tasks too."""

    # Nested, so that it is sent whole and runs where there is no tomocal.
    def version() -> str:
        try:
            from tomocal import __version__
        except ImportError:
            return "no tomocal"
        try:
            from tomocal.fingerprints import code_version
        except ImportError:
            return f"tomocal {__version__}"
        return f"tomocal {code_version()}"

    _check_same("The Dask scheduler", client.run_on_scheduler(version))
    for address, theirs in client.run(version).items():
        _check_same(f"The Dask worker at {address}", theirs)


def _check_same(who: str, theirs: str) -> None:
    if theirs != f"tomocal {code_version()}":
        raise InputError(
            f"{who} has {theirs}, and this process has tomocal {code_version()}. Install the same "
            "code there, and start it again."
        )


def _local_cluster() -> Any:
    import torch
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=torch.get_num_threads(),
        threads_per_worker=1,
        env={"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        # Whoever reaches a scheduler can run code, so other users of the machine must not.
        security=True,
        memory_limit=0,
        silence_logs=logging.ERROR,
    )


def _spread(client: Any, job: Job, pieces: Sequence[Piece]) -> Any:
    from distributed import KilledWorker, as_completed

    if not client.nthreads():
        message = "The Dask cluster has no workers yet. Saving waits until one joins."
        warnings.warn(message, TomocalWarning, stacklevel=2)
        client.wait_for_workers(1)
        _check_code(client)
    # A task, unlike scattered data, is made again if its worker is lost.
    shared = client.submit(_received, code_version(), job, pure=False)
    futures = client.map(_write, [shared] * len(pieces), pieces, pure=False)
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    except KilledWorker as error:
        raise TomocalError(
            "Workers died again and again on one slab, probably for want of memory. Give them "
            "more, and run the same command again."
        ) from error
    except Exception:
        _check_code(client)  # A worker that joined later may be the cause.
        raise
    finally:
        client.cancel([shared, *futures])


def _received(version: str, job: Job) -> Job:
    if version != code_version():
        raise InputError(f"A worker has tomocal {code_version()}, and this process has {version}.")
    return job


def _write(job: Job, piece: Piece) -> Done:
    with _ONE_SLAB_AT_A_TIME:
        return job(piece)
