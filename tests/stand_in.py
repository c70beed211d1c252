"""`stand_in.py SOCKET SCRIPT arguments...` has the server in `forked.py` run a script, and ends as the script does."""

import json
import os
import socket
import sys

descriptors = [0, 1, 2]
if "PMI_FD" in os.environ:  # a rank's connection to MPICH's launcher
    descriptors.append(int(os.environ["PMI_FD"]))
request = {
    "arguments": sys.argv[2:],
    "environment": dict(os.environ),
    "folder": os.getcwd(),  # noqa: PTH109 (pathlib is slow to import)
    "descriptors": descriptors,
}

with socket.socket(socket.AF_UNIX) as server:
    server.connect(sys.argv[1])
    socket.send_fds(server, [b"+"], descriptors)
    server.sendall(json.dumps(request).encode() + b"\n")
    status = int(server.recv(16))
if status < 0:
    os.kill(os.getpid(), -status)
sys.exit(status)
