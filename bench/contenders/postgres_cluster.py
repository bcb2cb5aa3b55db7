"""A throwaway PostgreSQL cluster, reachable only through a socket in its private folder."""

import os
import pwd
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import distribution
from pathlib import Path
from typing import Any, TypeAlias

import psycopg

from bench.measure import BenchError

Connection: TypeAlias = psycopg.Connection[tuple[Any, ...]]
START_SECONDS = 60


def programs() -> Path:
    """The bin folder of the newest PostgreSQL that has PL/Python."""
    found = [library.parent.parent for library in Path("/usr/lib/postgresql").glob("*/lib/plpython3.so")]
    if not found:
        raise BenchError("found no PostgreSQL with PL/Python under /usr/lib/postgresql")
    return max(found, key=lambda folder: float(folder.name)) / "bin"


def version() -> str:
    printed = subprocess.run([programs() / "postgres", "--version"], capture_output=True, text=True, check=True).stdout
    return f"PostgreSQL {printed.split()[2]}"


def copy_packages(destination: Path) -> None:
    """The server's user may be unable to read this Python's packages where they are."""
    for package in map(distribution, ("numpy", "onnxruntime")):
        for top in {file.parts[0] for file in package.files or []} - {".."}:
            shutil.copytree(str(package.locate_file(top)), destination / top)


def hand_over(folder: Path) -> dict[str, Any]:
    """PostgreSQL refuses to run as root. Gives the folder to another user, and returns Popen's arguments for that."""
    if os.geteuid() != 0:
        return {}
    user = pwd.getpwnam("postgres")
    for path in [*folder.rglob("*"), folder]:
        os.chown(path, user.pw_uid, user.pw_gid)
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}


def connect(server: subprocess.Popen[bytes], folder: Path, log: Path) -> Connection:
    deadline = time.monotonic() + START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        try:
            return psycopg.connect(host=str(folder), user="bench", dbname="postgres", autocommit=True)
        except psycopg.OperationalError:
            time.sleep(0.1)
    raise BenchError(f"PostgreSQL did not start:\n{log.read_text()}")


def enable_python(connection: Connection) -> None:
    ours = sys.version_info[:2]
    connection.execute("CREATE EXTENSION plpython3u")
    connection.execute(f"""DO LANGUAGE plpython3u $$
        import sys
        if sys.version_info[:2] != {ours}:
            plpy.error("PL/Python is Python %d.%d: BENCH_PYTHON must be the same version" % sys.version_info[:2])
    $$""")


@contextmanager
def cluster(options: Mapping[str, object], model: Path) -> Iterator[Connection]:
    """A running server whose PL/Python can import NumPy and ONNX Runtime, and finds the model in its home folder."""
    with tempfile.TemporaryDirectory(prefix="tenrel-pg-") as name:
        folder = Path(name)
        copy_packages(folder / "python")
        shutil.copy(model, folder)
        environment = {
            "HOME": name,
            "PATH": "/usr/bin:/bin",
            "PYTHONPATH": str(folder / "python"),
            "OPENBLAS_NUM_THREADS": "1",
            "ORT_DISABLE_TELEMETRY": "1",
        }
        log = folder / "log"
        with log.open("w") as output:
            launch = {"cwd": folder, "env": environment, "stdout": output, "stderr": output, **hand_over(folder)}
            initdb = ["--username=bench", "--auth=trust", "--locale=C", "--encoding=UTF8", "--no-sync", "data"]
            if subprocess.run([programs() / "initdb", *initdb], **launch).returncode:
                raise BenchError(f"initdb failed:\n{log.read_text()}")
            private = {"listen_addresses": "", "unix_socket_directories": folder, "fsync": "off", "autovacuum": "off"}
            flags = [f"--{option}={value}" for option, value in {**options, **private}.items()]
            server = subprocess.Popen([programs() / "postgres", "-D", "data", *flags], **launch)
        try:
            with connect(server, folder, log) as connection:
                enable_python(connection)
                yield connection
        finally:
            server.send_signal(signal.SIGQUIT)  # immediate shutdown: nothing is worth a checkpoint
            server.wait()
