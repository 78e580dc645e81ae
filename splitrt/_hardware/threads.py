"""Threads that share a process's cores out among them."""

from concurrent.futures import ThreadPoolExecutor

import torch


def can_divide_threads() -> bool:
    """Only under OpenMP does each thread have a thread count of its own."""
    return torch.get_num_threads() > 1 and "parallel backend: OpenMP" in torch.__config__.parallel_info()


def start_workers(count: int) -> list[ThreadPoolExecutor]:
    """So many single threads, each computing with an equal share of the caller's threads."""
    total = torch.get_num_threads()
    workers = [ThreadPoolExecutor(1, f"worker-{number}") for number in range(count)]
    for worker in workers:
        worker.submit(_compute_with, max(1, total // count)).result()
    torch.set_num_threads(total)  # The latest count is also what any new thread starts with.
    return workers


def _compute_with(threads: int) -> None:
    torch.get_num_threads()  # A thread's first call takes on the process's count, and would later undo its own.
    torch.set_num_threads(threads)
