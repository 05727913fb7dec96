"""Work in a forked copy gives what it would give here, and leaves no process behind."""

import subprocess
import sys
import textwrap

import psutil
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def start(body):
    """A fresh interpreter, since this one has threads and so would not fork."""
    head = "import os, time, warnings; os.environ['BAYESEPI_CORES'] = '2'\n"
    head += "from bayesepi.inference.forking import meanwhile\n"
    command = [sys.executable, "-c", head + textwrap.dedent(body)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize("fork", [True, False])
def test_the_result_comes_from_another_process_only_if_asked(fork):
    body = f"""
        with meanwhile(os.getpid, fork={fork}) as result:
            print(result() != os.getpid())
    """
    assert start(body).communicate() == (f"{fork}\n", "")


@pytest.mark.parametrize("fault", ["1 / 0", "warnings.warn('division by zero')"])
def test_an_error_or_a_warning_reaches_the_user_once(fault):
    body = f"""
        def compute():
            {fault}
        with meanwhile(compute, fork=True) as result:
            result()
    """
    assert start(body).communicate()[1].count(": division by zero") == 1


def test_the_work_is_done_here_if_the_copy_dies():
    body = """
        parent = os.getpid()
        with meanwhile(lambda: os.getpid() == parent or os._exit(9), fork=True) as result:
            print(result())
    """
    assert start(body).communicate() == ("True\n", "")


def test_the_copy_ends_when_the_parent_is_killed():
    body = """
        with meanwhile(lambda: time.sleep(600), fork=True) as result:
            print("started", flush=True)
            result()
    """
    parent = start(body)
    parent.stdout.readline()
    (child,) = psutil.Process(parent.pid).children()
    parent.kill()
    try:
        # The child shares these pipes, so they close only once it has ended.
        assert parent.communicate(timeout=60) == ("", "")
    except subprocess.TimeoutExpired:
        child.kill()
        raise
