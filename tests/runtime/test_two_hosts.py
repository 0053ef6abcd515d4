"""Jobs on two hosts that share no disk: network namespaces, which are joined only to each other."""

import os
import shlex
import shutil
import signal
import subprocess
import time
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from ase.io import read, write
from systems import SAMPLES

from ase_pso.cli.main import main
from ase_pso.kernels.runtime.cache import cache_folder

pytestmark = pytest.mark.slow
ADDRESSES = {"one": "10.213.0.1", "two": "10.213.0.2"}
FIT = ["fit", "Ar.xyz", "--model=lennard-jones", "--seed=1", "--ensemble=0", "--no-report"]
HOP = ["hop", "Ar7", "--potential=Ar.json", "--temperature=10", "--walkers=2", "--steps=30"]
# MPICH's launcher calls this in the place of ssh, with an option, an address and a command.
SSH = """#!/bin/sh
[ "$2" = {one} ] && host=one || host=two
shift 2
exec ip netns exec {prefix}-$host unshare --uts sh -c "hostname $host; $*"
"""


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout


def remove(namespace):
    for process in run("ip", "netns", "pids", namespace).split():  # left by a job that hung
        with suppress(ProcessLookupError):
            os.kill(int(process), signal.SIGKILL)
    run("ip", "netns", "delete", namespace)


@pytest.fixture
def network(mpiexec):
    """Makes the namespaces PREFIX-one and PREFIX-two, and gives the prefix."""
    prefix, give_up = f"ase-pso-{uuid.uuid4().hex[:8]}", pytest.skip
    if os.environ.get("CI"):
        give_up = pytest.fail
    if "HYDRA" not in run(mpiexec(1)[0], "--version"):
        give_up("needs MPICH's launcher, from the extra 'mpich'")
    with ExitStack() as stack:
        try:
            one, two = (f"{prefix}-{host}" for host in ADDRESSES)
            for name in (one, two):
                run("ip", "netns", "add", name)
                stack.callback(remove, name)
            run(*f"ip -n {one} link add wire type veth peer name wire netns {two}".split())
            for name, address in zip((one, two), ADDRESSES.values(), strict=True):
                run("ip", "-n", name, "address", "add", f"{address}/30", "dev", "wire")
                for link in ("lo", "wire"):
                    run("ip", "-n", name, "link", "set", link, "up")
            run("ip", "netns", "exec", one, "unshare", "--uts", "true")
        except (OSError, subprocess.CalledProcessError) as error:
            cause = getattr(error, "stderr", error)
            give_up(f"needs iproute2, and the right to make network namespaces: {cause}")
        for _ in range(100):  # a link takes up to a second to come up
            if all("state UP" in run("ip", "-n", n, "link", "show", "wire") for n in (one, two)):
                break
            time.sleep(0.1)
        yield prefix


@pytest.fixture
def job(network, mpiexec, tmp_path, monkeypatch):
    """Runs Python with one rank on each host. Keywords are variables of the second host."""
    monkeypatch.chdir(tmp_path)
    ssh = tmp_path / "ssh"
    ssh.write_text(SSH.format(prefix=network, **ADDRESSES))
    ssh.chmod(0o755)
    for host in ADDRESSES:
        Path(host).mkdir()
        shutil.copy(SAMPLES / "argon.xyz", Path(host, "Ar.xyz"))

    def start(*arguments, **of_the_second):
        launcher, *rank = mpiexec(1, *arguments)
        command = [launcher, "-launcher", "ssh", "-launcher-exec", ssh, "-iface", "wire"]
        command += ["-hosts", ",".join(ADDRESSES.values())]
        # Otherwise MPICH finds that the hosts have one kernel, and talks through shared memory.
        command += ["-genv", "UCX_TLS", "tcp,self", "-genv", "FI_PROVIDER", "tcp"]
        for host, more in (("one", {}), ("two", of_the_second)):
            for name, value in ({"ASE_PSO_CACHE": tmp_path / f"cache-{host}"} | more).items():
                command += ["-env", name, value]
            command += ["-wdir", tmp_path / host, *rank, ":"]
        on_the_first = [ssh, "-x", ADDRESSES["one"], shlex.join(map(str, command[:-1]))]
        return subprocess.run(on_the_first, capture_output=True, text=True, input="", timeout=300)

    return start


def copy_the_cache(root):
    source, target = cache_folder(), root / cache_folder().name
    with suppress(shutil.Error):  # other tests are writing there, and their temporary files go
        shutil.copytree(source, target)


def test_two_hosts_give_the_results_of_one_process(job, network, tmp_path):
    code = "from mpi4py import MPI; MPI.COMM_WORLD.bcast(bytes(10**6))"
    sent = job("-c", code)
    assert sent.returncode == 0, sent.stdout + sent.stderr
    counters = run("ip", "netns", "exec", f"{network}-two", "cat", "/proc/net/dev")
    assert int(counters.split("wire:")[1].split()[0]) > 10**6  # bytes received

    shutil.copy("one/Ar.xyz", ".")
    assert main(FIT) == 0
    for folder in (".", *ADDRESSES):
        shutil.copy("ase-pso-fit/potential.json", Path(folder, "Ar.json"))
    assert main([*HOP, "--seed=1"]) == 0
    for host in ADDRESSES:
        copy_the_cache(tmp_path / f"cache-{host}")

    stopped = job("-m", "ase_pso", *FIT, "--time-limit=0")
    assert stopped.returncode == 75, stopped.stderr
    resumed = job("-m", "ase_pso", *FIT, "--resume")  # only the first host has the checkpoint
    assert resumed.returncode == 0 and "Going on from step 1" in resumed.stderr, resumed.stderr
    assert "processor" not in resumed.stderr
    search = job("-m", "ase_pso", *HOP, "--seed=1")
    assert search.returncode == 0, search.stderr
    for name in ("ase-pso-fit/potential.json", "ase-pso-hop/minima.xyz"):
        assert Path("one", name).read_bytes() == Path(name).read_bytes()
    assert sorted(os.listdir("two")) == ["Ar.json", "Ar.xyz"]


def test_hosts_that_differ_are_named(job):
    # Each rank of this fit parses only its own frames, so it would fit a mixture of the two files.
    frames = read("two/Ar.xyz", ":")
    frames[1].calc.results["energy"] += 1
    write("two/Ar.xyz", frames)
    ended = job("-m", "ase_pso", "fit", "Ar.xyz", "--model=many-body")
    assert ended.returncode == 2
    assert "Ar.xyz: the copy of rank 1 on two differs from that of rank 0 on one" in ended.stderr

    os.remove("two/Ar.xyz")
    ended = job("-m", "ase_pso", *FIT, NUMBA_CPU_NAME="generic")
    assert ended.returncode == 2 and "rank 1 on two: error: Ar.xyz: No such file" in ended.stderr
    assert "warning: rank 1 on two has another kind of processor (generic" in ended.stderr

    code = "import os, ase_pso.version as v; v.__version__ = os.environ.get('VERSION', '1')\n"
    code += f"from ase_pso.cli.main import main; main({FIT})"
    ended = job("-c", code, VERSION="2")
    assert ended.returncode == 2
    assert "rank 1 on two has ase-pso 2, but rank 0 on one has 1;" in ended.stderr
