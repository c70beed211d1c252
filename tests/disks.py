"""File systems that misbehave, mounted where only the test's own commands see them."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from support import execute

_WITHOUT_LOCKS = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
enum { GET = 5, SET = 6, WAIT = 7 };
int flock(int file, int how) { errno = ENOSYS; return -1; }
#define REFUSING(name) int name(int file, int command, void *argument) { \\
    if (command == GET || command == SET || command == WAIT) { errno = ENOSYS; return -1; } \\
    return ((int (*)(int, int, void *))dlsym(RTLD_NEXT, #name))(file, command, argument); }
REFUSING(fcntl)
REFUSING(fcntl64)
"""


class Mounts:
    """A mount namespace. Commands that start with `enter` run in it."""

    def __init__(self):
        user = [] if os.geteuid() == 0 else ["--map-root-user"]
        if not shutil.which("unshare") or execute("unshare", "--mount", *user, "true", status=None).returncode:
            pytest.skip("this machine allows no mount namespace")
        command = ["unshare", "--mount", *user, "sh", "-c", "echo; exec cat"]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._holder.stdout.readline()
        self._mounted = []
        self.enter = ["nsenter", "--target", self._holder.pid, "--mount"] + ["--user", "--preserve-credentials"] * len(
            user
        )

    def seen(self, path):
        """The name by which this process reaches a path in the namespace."""
        return Path(f"/proc/{self._holder.pid}/root{path}")

    def mount(self, folder, *command):
        folder.mkdir()
        result = execute(*self.enter, *command, folder, status=None)
        if result.returncode:
            pytest.skip(f"cannot mount with {command[0]}: {result.stderr}")
        self._mounted.append(folder)
        return folder

    def small_disk(self, folder, size):
        return self.mount(folder, "mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs")

    def view(self, folder, of, *options):
        """Another node's mount of a folder: its locks are its own, and it cannot set blocks aside."""
        return self.mount(folder, "bindfs", "--no-allow-other", *options, of)

    def close(self):
        for folder in reversed(self._mounted):
            execute(*self.enter, "umount", "--lazy", folder)
        self._holder.communicate()


def without_locks(folder):
    """The environment of a process in which every file lock fails."""
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    (folder / "no_locks.c").write_text(_WITHOUT_LOCKS)
    execute("cc", "-shared", "-fPIC", "-o", folder / "no_locks.so", folder / "no_locks.c", "-ldl")
    return {"LD_PRELOAD": str(folder / "no_locks.so"), "HDF5_USE_FILE_LOCKING": "FALSE"}
