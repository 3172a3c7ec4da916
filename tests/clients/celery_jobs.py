"""Runs jobs of each kind through a Celery worker, and checks that each is done exactly once."""

import os
import subprocess
import sys
import time

from celery import Celery, chord

URL = f"redis://127.0.0.1:{os.environ['PORT']}"
app = Celery("celery_jobs", broker=URL, backend=URL)


@app.task(bind=True, name="work")
def work(self, value, name, failures=0, not_before=0):
    if self.request.retries < failures:
        raise self.retry(countdown=0.05)
    assert time.time() >= not_before
    app.backend.client.rpush("done", name)
    return value


def check():
    jobs = []
    for n in range(10):
        children = [work.s(n, f"left {n}"), work.s(-n, f"right {n}")]
        jobs += [
            (work.delay(n, f"plain {n}"), n),
            (work.apply_async((n, f"delayed {n}", 0, time.time() + 0.4), countdown=0.5), n),
            (work.delay(n, f"retried {n}", 2), n),
            (chord(children)(work.s(f"parent {n}")), [n, -n]),
        ]
    for job, wanted in jobs:
        assert job.get(timeout=60) == wanted
    done = app.backend.client.lrange("done", 0, -1)
    assert len(done) == len(set(done)) == 60, done


if __name__ == "__main__":
    arguments = ["-m", "celery", "-A", "celery_jobs", "worker", "--concurrency", "2", "--without-mingle"]
    with subprocess.Popen([sys.executable, *arguments]) as worker:
        try:
            check()
        finally:
            worker.terminate()
