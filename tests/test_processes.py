"""Two real processes on one mesh, inside a network namespace that has only loopback."""

import json
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from cases import CHANGES


@pytest.fixture
def isolated():
    """The prefix that runs a command in a new namespace, which is deleted afterwards."""
    name = f"dcdp-{uuid.uuid4().hex[:8]}"
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", name]).returncode:
        pytest.skip("cannot make a network namespace: it takes Linux, iproute2 and root")
    try:
        subprocess.run(["ip", "-n", name, "link", "set", "lo", "up"], check=True)
        yield ["ip", "netns", "exec", name]
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)


@pytest.mark.slow
def test_two_processes_share_the_work(isolated, tmp_path):
    worker = Path(__file__).with_name("two_processes.py")
    answers = [tmp_path / f"{rank}.json" for rank in range(2)]
    processes = [
        subprocess.Popen([*isolated, sys.executable, worker, str(rank), answer])
        for rank, answer in enumerate(answers)
    ]
    try:
        assert [process.wait(timeout=480) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert [json.loads(answer.read_text()) for answer in answers] == [[CHANGES] * 4] * 2
