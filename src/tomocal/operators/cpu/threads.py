"""Numba's thread count, kept equal to torch's so that one setting governs both."""

import numba
import torch


def match_torch() -> int:
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)
    numba.set_num_threads(threads)
    # Numba's first launch resets the OpenMP runtime that it shares with torch.
    if torch.get_num_threads() != wanted:
        torch.set_num_threads(wanted)
    return threads
