"""A script by which root runs PostgreSQL, which refuses user id 0: WAY DIRECTORY COMMAND...

The program and the data may lie under directories that only root can enter, whose permissions
are not ours to change. There are two ways to give up root and still reach them:

- `namespace`: a user namespace in which root has another number, and no capability. The files
  stay root's.
- `capability`: the user `nobody`, with one capability that lets it through directories. This is
  for containers that forbid namespaces, and for directories that belong to other users.

It is a process of its own, and imports nothing of the hub's, because neither step is safe
between a threaded program's fork and exec.
"""

import ctypes
import os
import sys
from pathlib import Path

NOBODY = 65534
OWNERS = {"namespace": 0, "capability": NOBODY}

CLONE_NEWUSER = 0x10000000
CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH = 1, 2
CAPABILITY_VERSION_3 = 0x20080522
PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP = 28, 4
PR_SET_NO_NEW_PRIVS = 38
PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE = 47, 2


def _call(name: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments) != 0:
        raise OSError(f"{name}: {os.strerror(ctypes.get_errno())}")


def _prctl(option: int, first: int, second: int = 0) -> None:
    _call("prctl", option, *map(ctypes.c_ulong, (first, second, 0, 0)))


def _enter_namespace() -> None:
    group = os.getegid()
    _call("unshare", CLONE_NEWUSER)
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"{NOBODY} 0 1")
    Path("/proc/self/gid_map").write_text(f"{NOBODY} {group} 1")


def _become_nobody() -> None:
    header = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0)
    sets = (ctypes.c_uint32 * 6)()
    _call("capget", header, sets)
    # Containers commonly grant only the wider of the two.
    kept = CAP_DAC_READ_SEARCH if sets[1] & 1 << CAP_DAC_READ_SEARCH else CAP_DAC_OVERRIDE
    # Keeps the capability through setuid, and makes access(2) honour it.
    _prctl(PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP)
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)
    _call("capset", header, (ctypes.c_uint32 * 6)(1 << kept, 1 << kept, 1 << kept))
    _prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, kept)


def main(way: str, directory: str, *command: str) -> None:
    try:
        {"namespace": _enter_namespace, "capability": _become_nobody}[way]()
        _prctl(PR_SET_NO_NEW_PRIVS, 1)
        os.chdir(directory)
        os.execv(command[0], command)
    except (OSError, AttributeError) as error:
        sys.exit(f"{way}: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
