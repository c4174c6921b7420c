"""A stand-in for `python` that starts at once: each call is a fork of a process that has done its imports.

It takes a script, `-c` or `-m`, and the caller's folder, environment and open files. It ends when its caller does.
Only the standard library is used, since the trainer's environment runs this too.
"""

import atexit
import gc
import json
import os
import signal
import socket
import sys
from contextlib import suppress

MOST_FILES = 512  # a caller's descriptors are below this, and a child keeps its own above


def call(address, shim, arguments):
    """Have the server run these arguments of `python`, and return their exit code."""
    descriptors = []
    for descriptor in range(MOST_FILES):
        with suppress(OSError):
            os.fstat(descriptor)
            descriptors.append(descriptor)
    request = [shim, arguments, os.getcwd(), dict(os.environ), descriptors]  # noqa: PTH109 (pathlib is slow to import)
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], descriptors)
        server.sendall(json.dumps(request).encode() + b"\n")
        code = server.recv(1)
    return code[0] if code else 128 + signal.SIGKILL


def serve(listener):
    """Fork for each caller, until standard input closes."""
    import select

    gc.freeze()  # or each child would search, and so copy, all that is imported
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        caller, _ = listener.accept()
        if os.fork() == 0:
            try:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                listener.close()
                _answer(caller)
            finally:
                os._exit(1)
        caller.close()


def shared_between_forks(function, folder):
    """Return a pure function that keeps its results in the folder."""
    import hashlib
    import pickle
    from pathlib import Path

    def compute_once(*arguments, **named):
        file = Path(folder, hashlib.sha256(repr([arguments, named]).encode()).hexdigest())
        if not file.exists():
            (draft := file.with_suffix(f".{os.getpid()}")).write_bytes(pickle.dumps(function(*arguments, **named)))
            draft.replace(file)
        return pickle.loads(file.read_bytes())

    return compute_once


def _answer(first_connection):
    import fcntl
    import threading

    def out_of_the_way(descriptor):
        moved = fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, MOST_FILES)
        os.close(descriptor)
        return moved

    def end_with_caller():
        caller.recv(1)
        os._exit(1)

    caller = socket.socket(fileno=out_of_the_way(first_connection.detach()))
    files = [out_of_the_way(descriptor) for descriptor in socket.recv_fds(caller, 1, MOST_FILES)[1]]
    sys.executable, arguments, folder, environment, descriptors = json.loads(caller.makefile("rb").readline())
    for file, descriptor in zip(files, descriptors, strict=True):
        os.dup2(file, descriptor)
        os.close(file)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[1:1] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    threading.Thread(target=end_with_caller, daemon=True).start()

    code = _run(arguments)
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    caller.send(bytes([code % 256]))


def _run(arguments):
    import runpy
    import traceback
    from pathlib import Path

    try:
        if arguments[0] == "-c":
            sys.argv, sys.path[0] = ["-c", *arguments[2:]], ""
            exec(arguments[1], {"__name__": "__main__"})
        elif arguments[0] == "-m":
            sys.argv, sys.path[0] = arguments[1:], str(Path.cwd())
            runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
        else:
            sys.argv, sys.path[0] = arguments, str(Path(arguments[0]).resolve().parent)
            runpy.run_path(arguments[0], run_name="__main__")
    except SystemExit as stopped:
        if isinstance(stopped.code, int | None):
            return stopped.code or 0
        print(stopped.code, file=sys.stderr)
        return 1
    except BaseException:
        traceback.print_exc()
        return 1
    return 0


if __name__ == "__main__":
    gc.set_threshold(100_000)
    exec(sys.argv[2], {"folder": sys.argv[3]})
    serve(socket.socket(fileno=int(sys.argv[1])))
