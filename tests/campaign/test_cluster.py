"""Real schedulers and worker processes on loopback, with tiny jobs that need no Sionna."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
import distributed
import psutil
import pytest
from support import ROOT

from finsec_sionna import backend
from finsec_sionna.campaign.cluster import connection, dispatch, local_workers, worker_pool
from finsec_sionna.campaign.cluster.executors import executor
from finsec_sionna.common.checks import InputError

cloudpickle.register_pickle_by_value(sys.modules[__name__])

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
NO_PACKAGE = """
import sys
class Hide:
    def find_spec(self, name, *_):
        if name == {0!r}:
            raise ModuleNotFoundError(f"No module named {{name!r}}", name=name)
sys.meta_path.insert(0, Hide())
"""
SETTING = "import dask; dask.config.set({{'distributed.scheduler.{}': {!r}}})"
OTHER_DASK = """
import importlib.metadata as metadata, os
real = metadata.version
metadata.version = lambda name: "2023.1.0" if name == "distributed" else real(name)
from distributed import Scheduler, Worker
"""
# As seen between Dask 2024.8 and 2026.11. An old worker dies of its first task, an old scheduler
# lets no client join, and a new one hangs up at an old client's first task.
OLD_WORKER = OTHER_DASK + "Worker.execute = lambda *_, **__: os._exit(0)"
OLD_SCHEDULER = OTHER_DASK + "Scheduler.add_client = lambda self, comm, **_: comm.abort()"
NEW_SCHEDULER = OTHER_DASK + "Scheduler.update_graph = lambda self: None"
SICK = "import os; os.environ['SICK'] = '1'"


@dataclass(frozen=True)
class Square:
    """Gives the square of its number, its process and its GPUs, after running `code`."""

    number: int
    code: str = ""
    load: bytes = b""

    @property
    def label(self):
        return f"square {self.number}"

    def run(self, progress):
        names = {"os": os, "time": time, "warnings": warnings, "InputError": InputError}
        exec(self.code, names | {"Path": Path, "sick": "SICK" in os.environ})
        return self.number**2, os.getpid(), os.environ.get("CUDA_VISIBLE_DEVICES")


def squares(count, code=""):
    return [Square(number, code) for number in range(count)]


def finish(execute, jobs):
    """Every job has to come back once, with its own result. Returns the processes that worked."""
    done = list(execute(jobs))
    assert sorted((job.number, result[0]) for job, result in done) == [
        (job.number, job.number**2) for job in jobs
    ]
    return {result[1] for _, result in done}


def until(condition):
    while not (found := condition()):
        time.sleep(0.02)
    return found


class Site:
    """A scheduler that lacks this package, and the workers that a test adds."""

    def __init__(self, folder, prelude):
        self.folder, self.processes = folder, []
        contact = folder / "scheduler.json"
        self.scheduler = self._start(
            NO_PACKAGE.format("finsec_sionna") + prelude,
            *("scheduler", "--port", "0", "--scheduler-file", contact),
        )
        until(lambda: contact.exists() and contact.read_text().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]

    def workers(self, *preludes):
        """One for each piece of code, which it runs first. Returns when all have joined."""
        options = ("--no-nanny", "--nthreads", "1", "--local-directory", self.folder)
        started = [self._start(code, "worker", self.address, *options) for code in preludes]
        for worker in started:
            until(lambda worker=worker: "Registered to" in worker.log.read_text())
            worker.address = worker.log.read_text().split("Start worker at:")[1].split()[0]
        return started

    def executor(self):
        return executor(None, self.address, progress=False)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait(30)

    def _start(self, prelude, kind, *arguments):
        log = self.folder / f"{len(self.processes)}.log"
        code = f"{prelude}\nfrom distributed.cli.dask_{kind} import main; main()"
        with log.open("w") as file:
            command = [sys.executable, "-c", code, *map(str, arguments), *LOOPBACK]
            process = subprocess.Popen(command, stdout=file, stderr=file, cwd=ROOT)
        process.log = log
        self.processes.append(process)
        return process


@pytest.fixture(autouse=True)
def _bounded():
    """Ends any wait of a test, and kills the processes that it leaves."""

    def expire(*_):
        pytest.fail("the test took too long")

    before, handler = set(psutil.Process().children()), signal.signal(signal.SIGALRM, expire)
    signal.alarm(150)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, handler)
    for child in set(psutil.Process().children()) - before:
        with suppress(psutil.Error):
            if "resource_tracker" not in " ".join(child.cmdline()):
                child.kill()


@pytest.fixture
def site(tmp_path, request, _bounded):
    """Its parameter, if it has one, is code that the scheduler runs first."""
    site = Site(tmp_path, getattr(request, "param", ""))
    yield site
    site.close()


@pytest.fixture
def said(monkeypatch):
    """The lines told to the user. The first about waiting comes after a second."""
    lines = []
    for module in (dispatch, worker_pool):
        monkeypatch.setattr(module, "say", lines.append)
    monkeypatch.setattr(dispatch, "_NOTICE_SECONDS", 1)
    monkeypatch.setattr(dispatch, "_REMINDER_SECONDS", 0.5)
    return lines


def when_said(said, text, action):
    """Does `action` in the background, once a line has `text`."""

    def watch():
        deadline = time.monotonic() + 100
        while time.monotonic() < deadline:
            if any(text in line for line in said):
                return action()
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()


def test_without_a_cluster_jobs_run_here_and_only_when_asked_for():
    jobs = iter(squares(3))
    with executor(None, None, progress=False) as execute:
        assert next(execute(jobs))[1][:2] == (0, os.getpid())
    assert next(jobs).number == 1


def test_a_healthy_cluster_is_quiet_lazy_and_bounded(site, capfd, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "_BYTES_IN_FLIGHT", 10**6)
    pids = {worker.pid for worker in site.workers("", "")}
    with site.executor() as execute:
        assert list(execute([])) == []
        until(lambda: finish(execute, squares(6, "time.sleep(0.05)")) == pids)

        alone = f"p = Path({str(tmp_path / 'only')!r}); p.mkdir(); time.sleep(0.2); p.rmdir()"
        finish(execute, [Square(n, alone, load=bytes(10**6)) for n in range(3)])

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResourceWarning)
            finish(execute, [*squares(4, "warnings.warn('mind')"), Square(4, load=bytes(2**24))])
        assert [str(w.message) for w in caught if w.category is UserWarning] == ["mind"]

        jobs = iter(squares(1000))
        next(execute(jobs))
        assert next(jobs).number <= 5
    assert [line for line in capfd.readouterr().err.splitlines() if "no result" not in line] == []


def test_errors_of_jobs_come_after_the_finished_results(site, said):
    site.workers("", "")
    with site.executor() as execute:
        until(lambda: len(finish(execute, squares(4, "time.sleep(0.05)"))) == 2)
        results = execute([Square(2, "time.sleep(0.5)"), Square(3, "raise InputError('too few')")])
        assert next(results)[0].number == 2
        with pytest.raises(InputError, match=r"^too few$"):
            next(results)

        done = []
        with pytest.raises(OSError, match=r"3 tries: square 9 failed on .*SystemExit: 7"):
            done.extend(job.number for job, _ in execute([Square(9, "exit(7)"), *squares(2)]))
        assert sorted(done) == [0, 1]


@pytest.mark.slow
@pytest.mark.tensorflow
def test_unfit_workers_are_named_and_one_that_joins_later_does_the_work(site, said):
    other = {"tensorflow": "torch", "torch": "tensorflow"}[backend.framework()]
    causes = {
        NO_PACKAGE.format("finsec_sionna"): "lacks the package finsec-sionna",
        NO_PACKAGE.format("finsec_sionna.campaign.worker"): "older version of finsec-sionna",
        NO_PACKAGE.format("sionna"): "needs Sionna, which is missing",
        "import finsec_sionna as f; f.__version__ = '9.9'": "finsec-sionna 9.9, but this process",
        "import sionna; sionna.__version__ += '.1'": f"sionna {backend.sionna_version()}.1, but",
        f"import finsec_sionna.backend as b; b.framework = lambda: {other!r}": f"framework {other}",
    }
    unfit, late = site.workers(*causes), []
    when_said(said, "in place of the 6 refused", lambda: late.extend(site.workers("")))
    with site.executor() as execute:
        assert finish(execute, squares(20)) == {until(lambda: late)[0].pid}
    for worker, cause in zip(unfit, causes.values(), strict=True):
        (line,) = (line for line in said if f"{worker.address} gets no work" in line)
        assert cause in line


@pytest.mark.slow
@pytest.mark.tensorflow
def test_without_sionna_here_the_first_worker_sets_the_standard(site, said, monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    (first,) = site.workers(
        "import finsec_sionna.campaign.worker as w; w.source_digest = lambda: 'edited'"
    )
    with site.executor() as execute:
        with pytest.warns(UserWarning, match="its code differs"):
            finish(execute, squares(1))
        site.workers("import sionna; sionna.__version__ += '.1'")
        while not any(f"but worker {first.address} has sionna" in line for line in said):
            assert finish(execute, squares(4, "time.sleep(0.05)")) == {first.pid}


@pytest.mark.slow
@pytest.mark.tensorflow
def test_jobs_that_fail_on_a_bad_worker_go_to_another_and_alone_it_ends_the_run(site, said):
    good, bad = site.workers("", SICK)
    jobs = squares(8, "assert not sick, 'no driver'; time.sleep(0.1)")
    with site.executor() as execute:
        while not any("Trying again" in line for line in said):
            assert finish(execute, jobs) == {good.pid}
        assert finish(execute, jobs) == {good.pid}
        (line,) = (line for line in said if "Trying again" in line)
        assert f"on worker {bad.address}: AssertionError: no driver" in line
        good.kill()
        with pytest.raises(OSError, match=f"giving up after 3 tries: .*{bad.address}.*no driver"):
            finish(execute, jobs)


@pytest.mark.slow
@pytest.mark.parametrize("site", [SETTING.format("worker-ttl", "5s")], indirect=True, ids=["set"])
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
@pytest.mark.tensorflow
def test_the_job_of_a_killed_or_frozen_worker_goes_to_another(site, said, tmp_path, number):
    good, bad = site.workers("", SICK)
    mark = tmp_path / "struck"
    trouble = f"Path({str(mark)!r}).touch(); os.kill(os.getpid(), {int(number)})"
    jobs = squares(4, f"time.sleep(0.05)\nif sick: {trouble}")
    with site.executor() as execute:
        while not mark.exists():
            assert finish(execute, jobs) == {good.pid}
        assert finish(execute, jobs) == {good.pid}
    if number == signal.SIGSTOP:
        assert any("waiting for square" in line and bad.address in line for line in said)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_job_of_the_only_worker_goes_to_one_that_joins_after_its_death(site, said):
    (first,), late = site.workers(SICK), []
    when_said(said, "waiting for workers to join", lambda: late.extend(site.workers("")))
    with site.executor() as execute:
        assert finish(execute, squares(3, "if sick: os._exit(1)")) == {until(lambda: late)[0].pid}
    assert f"Trying again, since square 0 failed on worker {first.address}: it died or left" in said


@pytest.mark.slow
@pytest.mark.parametrize(
    "site", [SETTING.format("allowed-failures", 1)], indirect=True, ids=["set"]
)
@pytest.mark.tensorflow
def test_a_job_kills_no_more_workers_than_the_scheduler_allows(site, said):
    workers = site.workers("", "", "")
    with site.executor() as execute:
        until(lambda: len(finish(execute, squares(6, "time.sleep(0.1)"))) == 3)
        with pytest.raises(OSError, match="giving up on square 0, since 2 workers died"):
            finish(execute, squares(1, "os._exit(1)"))
        (pid,) = finish(execute, squares(2))
    assert [worker.pid for worker in workers if worker.poll() is None] == [pid]


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_worker_that_is_not_the_process_that_was_checked_does_no_job(site, said):
    site.workers("")
    restart = "import finsec_sionna.campaign.worker as w; w._PROCESS = 'another'"
    with site.executor() as execute:
        finish(execute, squares(1, restart))
        with pytest.raises(OSError, match="restarted after its version check"):
            finish(execute, squares(1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Mismatched versions")
@pytest.mark.tensorflow
def test_a_worker_on_another_dask_is_used_if_it_works_and_else_named(site, said):
    near, far = site.workers(OTHER_DASK, OLD_WORKER)
    with site.executor() as execute:
        assert finish(execute, squares(4)) == {near.pid}
        (line,) = until(lambda: [line for line in said if "gets no work" in line])
    assert far.address in line
    assert f"worker has Dask 2023.1.0, but this process has Dask {distributed.__version__}" in line


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Mismatched versions")
@pytest.mark.parametrize("site", [OLD_SCHEDULER, NEW_SCHEDULER], indirect=True, ids=["old", "new"])
@pytest.mark.tensorflow
def test_a_scheduler_on_a_distant_dask_is_named(site, said):
    site.workers("")
    versions = f"scheduler has Dask 2023.1.0, but this process has Dask {distributed.__version__}"
    with pytest.raises(OSError, match=versions), site.executor() as execute:
        finish(execute, squares(1))


@pytest.mark.slow
@pytest.mark.tensorflow
def test_every_wait_is_explained_and_a_lost_scheduler_ends_the_run(site, said, monkeypatch, capfd):
    monkeypatch.setattr(worker_pool, "_SILENT_SECONDS", 1)
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 5)
    when_said(said, f"workers to join the scheduler at {site.address}", lambda: site.workers(""))
    with site.executor() as execute:
        (pid,) = finish(execute, squares(1))

        said.clear()
        when_said(said, "waiting for square 1 on worker", lambda: os.kill(pid, signal.SIGCONT))
        finish(execute, [Square(1, "os.kill(os.getpid(), 19)")])

        site.scheduler.send_signal(signal.SIGSTOP)
        resume = lambda: site.scheduler.send_signal(signal.SIGCONT)  # noqa: E731
        when_said(said, f"{site.address}, which does not answer", resume)
        finish(execute, squares(2))

        results = execute([Square(1), Square(2, "time.sleep(1000)")])
        assert next(results)[0].number == 1
        site.scheduler.kill()
        with pytest.raises(OSError, match=f"scheduler at {site.address} was lost"):
            next(results)
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 1)
    with pytest.raises(OSError, match="no Dask scheduler answers"), site.executor():
        pass
    assert capfd.readouterr().err == ""


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_scheduler_that_stays_stopped_ends_the_run(site, said, monkeypatch):
    monkeypatch.setattr(worker_pool, "_GIVE_UP_SECONDS", 1)
    with site.executor() as execute:
        site.scheduler.send_signal(signal.SIGSTOP)
        with pytest.raises(OSError, match="has not answered for 1 s"):
            finish(execute, squares(1))


@pytest.mark.slow
@pytest.mark.tensorflow
def test_local_workers_share_the_gpus_and_outlive_a_job_that_kills_them(said, monkeypatch, capfd):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    before, done = set(psutil.Process().children()), []
    with executor(2, None, progress=False) as execute:
        gpus = {}
        while len(gpus) < 2:
            gpus |= {pid: gpu for _, (_, pid, gpu) in execute(squares(4, "time.sleep(0.05)"))}
        assert sorted(gpus.values()) == ["3", "5"]
        inherited = {psutil.Process(pid).environ()["CUDA_VISIBLE_DEVICES"] for pid in gpus}
        assert inherited == {"3", "5"}

        jobs = [Square(9, "time.sleep(1); os._exit(1)"), *squares(3)]
        with pytest.raises(OSError, match=r"giving up .*square 9.* died"):
            done.extend(job.number for job, _ in execute(jobs))
    assert sorted(done) == [0, 1, 2]
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "3,5"
    left = [" ".join(child.cmdline()) for child in set(psutil.Process().children()) - before]
    assert [command for command in left if "spawn_main" in command] == []
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_frozen_local_worker_is_restarted(said, monkeypatch, tmp_path):
    monkeypatch.setattr(local_workers, "_FROZEN_SECONDS", 5)
    mark = f"Path({str(tmp_path / 'frozen')!r})"
    once = f"if not {mark}.exists(): {mark}.touch(); os.kill(os.getpid(), {int(signal.SIGSTOP)})"
    with executor(1, None, progress=False) as execute:
        finish(execute, squares(2, once))
    assert any("Trying again, since square 0" in line for line in said)


def test_a_scheduler_that_is_no_address_is_bad_input():
    with (
        pytest.raises(InputError, match="not an address"),
        executor(None, "tcp://127.0.0.1:x", False),
    ):
        pass


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["starting", "working"])
@pytest.mark.tensorflow
def test_ctrl_c_ends_local_workers_without_a_traceback(tmp_path, moment):
    code = (
        "import signal, sys, time, types\n"
        "from finsec_sionna.campaign.cluster.executors import executor\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "run = lambda _: (open(sys.argv[1], 'w'), time.sleep(1000))\n"
        "try:\n"
        "    with executor(1, None, False) as execute:\n"
        "        list(execute([types.SimpleNamespace(label='job', run=run)]))\n"
        "except KeyboardInterrupt:\n"
        "    sys.exit(3)"
    )
    mark = tmp_path / "working"
    process = subprocess.Popen(
        [sys.executable, "-c", code, mark], stderr=subprocess.PIPE, text=True, process_group=0
    )

    def workers():
        with suppress(psutil.NoSuchProcess):  # another child has just ended
            children = psutil.Process(process.pid).children()
            return [child for child in children if "spawn_main" in " ".join(child.cmdline())]

    (worker,) = until(workers)
    until(lambda: moment == "starting" or mark.exists() or process.poll() is not None)
    os.killpg(process.pid, signal.SIGINT)
    noise = [line for line in process.communicate()[1].splitlines() if "Simulating" not in line]
    assert (process.returncode, noise, worker.is_running()) == (3, [], False)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_local_workers_leave_the_environment_as_it_was(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "7")
    before = dict(os.environ)
    with local_workers.local_cluster(1):
        assert os.environ["OMP_NUM_THREADS"] == "1"
    assert os.environ == before
