"""A server that has imported the package, and runs scripts in forks of itself. That saves each run over a second.

`stand_in.py` takes the place of the script's own process, so a shell or mpiexec can start it as usual. A fork gets that
process's arguments, environment, folder and streams, but not its limits, namespaces or signals.
"""

import fcntl
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import sys
import threading
from contextlib import suppress

PRELOADED = "tvstokes_mpi.run.files", "scipy.fft", "tifffile"
MOST_DESCRIPTORS = 4
UNUSED_DESCRIPTOR = 200


def accept_in_a_child(listener):
    """Return each connection in a child of its own. The server ends when the tests close its standard input."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that they leave no zombies
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        connection, _ = listener.accept()
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            listener.close()
            return connection
        connection.close()
    sys.exit()


def supervise(pid, connection):
    """Tell the stand-in how the script has ended. If the stand-in is killed first, kill the script too."""

    def kill_with_the_stand_in():
        connection.recv(1)
        os.kill(pid, signal.SIGKILL)

    threading.Thread(target=kill_with_the_stand_in, daemon=True).start()
    _, status = os.waitpid(pid, 0)
    with suppress(BrokenPipeError):
        connection.sendall(b"%d" % os.waitstatus_to_exitcode(status))


def receive(connection):
    """Return the stand-in's request, and its open files under numbers that it does not use."""
    _, received, _, _ = socket.recv_fds(connection, 1, MOST_DESCRIPTORS)
    files = []
    for each in received:
        files.append(fcntl.fcntl(each, fcntl.F_DUPFD, UNUSED_DESCRIPTOR))
        os.close(each)
    with connection.makefile() as lines:
        return json.loads(lines.readline()), files


def run(request, files):
    for file, number in zip(files, request["descriptors"], strict=True):
        os.dup2(file, number)
        os.close(file)
    os.environ.clear()
    os.environ.update(request["environment"])
    os.chdir(request["folder"])
    sys.argv = request["arguments"]
    runpy.run_path(sys.argv[0], run_name="__main__")


def main():
    for name in PRELOADED:
        importlib.import_module(name)
    gc.freeze()  # or each fork would copy the pages that its first collection touches
    connection = accept_in_a_child(socket.socket(fileno=int(sys.argv[1])))
    request, files = receive(connection)
    pid = os.fork()
    if pid == 0:
        connection.close()
        run(request, files)
    else:
        supervise(pid, connection)
        os._exit(0)


if __name__ == "__main__":
    main()
