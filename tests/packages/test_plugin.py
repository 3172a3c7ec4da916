"""The wheel, once it is installed. scripts/try-packages runs this."""

import os
import signal
import subprocess
import sys
import time
from datetime import timedelta
from importlib.metadata import version
from pathlib import Path

import pytest
import redis
from reddle import ReddleError, Server


def eventually(holds):
    deadline = time.monotonic() + 30
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_running(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


@pytest.mark.parametrize("_round", range(6))
def test_each_test_gets_a_clean_server(reddle, _round):
    with redis.from_url(reddle.url) as db:
        assert db.incr("visits") == 1
        assert db.config_get("maxmemory") == {"maxmemory": "0"}
        db.config_set("maxmemory", "1gb")
        assert db.info()["reddle_version"] == version("reddle")


def test_the_clock_and_checkpoints_work_behind_a_password():
    with Server({"requirepass": "a b@/é"}) as server, redis.from_url(server.url) as db:
        server.freeze_clock()
        db.set("session", "ada", ex=60)
        server.save_checkpoint("früh")
        server.advance_clock(timedelta(seconds=59.5))
        assert db.pttl("session") == 500
        server.advance_clock(0.5)
        assert not db.exists("session")
        server.resume_clock()
        assert db.info()["clock_frozen"] == 0
        server.reset_clock()
        server.restore_checkpoint("früh")
        assert db.get("session") == b"ada"
        server.drop_checkpoint("früh")
        with pytest.raises(ReddleError, match="no such checkpoint"):
            server.restore_checkpoint("früh")


def test_settings_come_from_the_caller_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("REDDLE_REQUIREPASS", "sesame")
    Path("seed.redis").write_text("SET greeting hello\n")
    with Server({"seed-file": "seed.redis", "appendonly": True}) as server, redis.from_url(server.url) as db:
        assert db.get("greeting") == b"hello"
        assert db.info()["aof_enabled"] == 1
        folder = db.config_get("dir")["dir"]
    server.stop()
    assert not os.path.exists(folder)


def test_a_failed_start_names_its_cause():
    with pytest.raises(ReddleError, match="maxmemroy"):
        Server({"maxmemroy": 1})


KILLED = """
import os, pathlib, signal, socket, redis

def test_killed(reddle):
    db = redis.from_url(reddle.url)
    pathlib.Path("server").write_text(f"{db.info()['process_id']} {db.config_get('dir')['dir']}")
    socket.create_connection((reddle.host, reddle.port)).sendall(b"EVAL 'while true do end' 0\\r\\n")
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_nothing_is_left_when_pytest_is_killed(tmp_path):
    (tmp_path / "test_killed.py").write_text(KILLED)
    run = subprocess.run([sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == -signal.SIGKILL
    pid, folder = (tmp_path / "server").read_text().split(" ", 1)
    eventually(lambda: not is_running(int(pid)) and not os.path.exists(folder))
