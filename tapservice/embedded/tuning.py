"""Chooses the embedded PostgreSQL's settings from the machine's memory and cores."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

MB = 2**20
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def postgres_settings() -> dict[str, str | int]:
    memory = machine_memory_bytes() // MB
    cores = len(os.sched_getaffinity(0))
    return {
        "max_connections": 400,
        # A query on a partitioned table locks every snapshot and its indexes.
        "max_locks_per_transaction": 256,
        "shared_buffers": f"{min(memory // 4, 8192)}MB",
        "effective_cache_size": f"{memory * 3 // 4}MB",
        "maintenance_work_mem": f"{min(max(memory // 16, 64), 2048)}MB",
        "work_mem": "64MB",
        # Parallel joins fail in the 64 MB that a container's /dev/shm has by default.
        "dynamic_shared_memory_type": "posix" if _shm_bytes() >= 1024 * MB else "sysv",
        "max_worker_processes": cores + 8,
        "max_parallel_workers": max(cores, 2),
        "max_parallel_workers_per_gather": min(max(cores // 2, 2), 8),
        "max_parallel_maintenance_workers": min(max(cores // 2, 1), 8),
        # Workers must start, and map every page that they read, so a short query is quicker without them.
        "parallel_setup_cost": 5000,
        "random_page_cost": "1.1",
        "jit": "off",
        # A table loaded in the transaction that made it is then synced once, and not written to the log as well.
        "wal_level": "minimal",
        "max_wal_senders": 0,
        "max_wal_size": "4GB",
        "timezone": "UTC",
        "log_timezone": "UTC",
        "log_checkpoints": "off",
        # Errors in users' queries are reported to those users, and would fill the log.
        "log_min_messages": "log",
    }


def machine_memory_bytes() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def _shm_bytes() -> int:
    try:
        return shutil.disk_usage("/dev/shm").total
    except OSError:
        return 0
