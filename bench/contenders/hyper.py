"""Hyper, Tableau's compiling engine."""

import importlib.metadata
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from bench.measure import RunSql
from bench.sql import quoted


def version() -> str:
    return f"Hyper API {importlib.metadata.version('tableauhyperapi')}"


@contextmanager
def engine(tables: Mapping[str, Path], threads: int) -> Iterator[RunSql]:
    # Imported here because the package does not exist for ARM Linux.
    from tableauhyperapi import Connection, CreateMode, HyperProcess, Telemetry

    with tempfile.TemporaryDirectory(prefix="tenrel-hyper-") as folder:
        parameters = {"log_config": "", "domain_socket_dir": folder, "hard_concurrent_query_thread_limit": str(threads)}
        with (
            HyperProcess(Telemetry.DO_NOT_SEND_USAGE_DATA_TO_TABLEAU, parameters=parameters) as server,
            Connection(server.endpoint, Path(folder, "bench.hyper"), CreateMode.CREATE) as connection,
        ):
            for name, file in tables.items():
                connection.execute_command(f"CREATE TABLE {name} AS SELECT * FROM external({quoted(file)})")
            yield connection.execute_list_query
