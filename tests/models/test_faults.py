"""A fault of the machine is never stored as zero density."""

import errno
import os
import subprocess
import sys
import urllib.error

import numpy as np
import pytest
import requests


def shell(script, **options):
    return lambda x: subprocess.run(["sh", "-c", script], check=True, **options)


def raising(error):
    def model(x):
        raise error

    return model


def refusal(status):
    response = requests.Response()
    response.status_code = status
    return lambda x: response.raise_for_status()


PYTHON_WRAPPER = "import subprocess as s; exit(s.call('kill -KILL $$', shell=True))"
FAULTS = {
    "killed under a shell": shell("sh -c 'kill -KILL $$'; exit $?"),
    "killed under Python": lambda x: subprocess.check_call([sys.executable, "-c", PYTHON_WRAPPER]),
    "ended by a scheduler": shell("sh -c 'kill -TERM $$'; exit $?"),
    "not installed": shell("./no-such-solver"),
    "too slow": shell("exec sleep 60", timeout=0.01),
    "in a group": raising(ExceptionGroup("tasks", [ValueError(), MemoryError()])),
    "gateway, by requests": refusal(503),
    "gateway, by urllib": raising(urllib.error.HTTPError("", 502, "", {}, None)),
} | {
    errno.errorcode[code]: raising(OSError(code, os.strerror(code)))
    for code in (errno.EDQUOT, errno.ENOMEM, errno.ESTALE, errno.EIO, errno.EMFILE)
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_raised_whatever_covers_it(evaluate, points, name):
    kinds = (subprocess.SubprocessError, OSError, ExceptionGroup)
    with pytest.raises(kinds) as caught, evaluate(FAULTS[name], zero_density_errors=kinds) as it:
        it(points)
    assert len(it.values) == 0 and "zero_density_errors" not in str(caught.value.__notes__)


def test_a_timeout_is_zero_density_when_its_own_class_is_named(evaluate, points):
    with evaluate(FAULTS["too slow"], zero_density_errors=subprocess.TimeoutExpired) as evaluator:
        assert evaluator(points[:1]) == -np.inf


@pytest.mark.parametrize(
    ("model", "calls"),
    [(shell("exit 1"), 1), (refusal(422), 1), (shell("exit 134"), 2), (refusal(500), 2)],
)
def test_only_a_doubtful_failure_is_tried_again(evaluate, points, log, model, calls):
    with evaluate(log.wrap(model), zero_density_errors=Exception) as evaluator:
        assert evaluator(points[:1]) == -np.inf
    assert evaluator.num_evaluations == len(log.lines) == calls


def test_a_crash_that_does_not_recur_costs_only_a_retry(evaluate, points, tmp_path):
    crash_once = shell("test -e crashed || { touch crashed; exit 139; }", cwd=tmp_path)
    model = evaluate(lambda x: crash_once(x) and x[1], executor=1, zero_density_errors=Exception)
    with model:
        np.testing.assert_array_equal(model(points[:2]), points[:2, 1])
    assert model.num_evaluations == 3


def test_a_doubtful_failure_is_not_believed_for_want_of_budget(evaluate, points):
    with evaluate(refusal(500), zero_density_errors=Exception, max_evaluations=1) as evaluator:
        assert len(evaluator(points)) == len(evaluator.evaluations().values) == 0
