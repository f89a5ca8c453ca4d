"""The Triton server of scripts/fetch-triton.sh, on loopback, for tests and benchmarks."""

import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from normocc.runtime.errors import NormoccError

SERVER = Path("build/triton/bin/tritonserver")
"""From the root of the checkout."""


def _is_ready(port: int) -> bool:
    connection = HTTPConnection("127.0.0.1", port, timeout=5)
    try:
        connection.request("GET", "/v2/health/ready")
        return connection.getresponse().status == 200
    except OSError:
        return False
    finally:
        connection.close()


@contextmanager
def serving(server: Path, repository: Path, model: str) -> Iterator[str]:
    """Serve one Python-backend model over HTTP; yields HOST:PORT once it is ready."""
    if not server.is_file():
        raise NormoccError(f"{server}: no Triton server there. Run scripts/fetch-triton.sh.")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = {
        "model-repository": repository,
        "model-control-mode": "explicit",
        "load-model": model,
        "http-address": "127.0.0.1",
        "http-port": port,
        "allow-grpc": "false",
        "allow-metrics": "false",
    }
    command = [str(server), *(f"--{name}={value}" for name, value in options.items())]
    with (
        tempfile.TemporaryFile() as output,
        subprocess.Popen(command, stdout=output, stderr=output) as process,
    ):
        try:
            deadline = time.monotonic() + 120
            while not _is_ready(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    output.seek(0)
                    raise NormoccError(f"{server}: did not start.\n{output.read().decode(errors='replace')}")
                time.sleep(0.1)
            yield f"127.0.0.1:{port}"
        finally:
            process.terminate()
            try:
                process.wait(40)
            except subprocess.TimeoutExpired:
                process.kill()


def request(
    client: Any,
    model: str,
    frames: NDArray[Any],
    outputs: Sequence[str] = ("score", "threshold", "anomalous"),
    parameters: Mapping[str, str] | None = None,
) -> Any:
    """Send uint8 or uint16 frames [N,H,W,C] through a `tritonclient.http` client; returns its result."""
    import tritonclient.http as http

    name, kind = ("image16", "UINT16") if frames.dtype == np.uint16 else ("image", "UINT8")
    tensor = http.InferInput(name, list(frames.shape), kind).set_data_from_numpy(frames)
    wanted = [http.InferRequestedOutput(output) for output in outputs]
    return client.infer(model, [tensor], outputs=wanted, parameters=parameters)
