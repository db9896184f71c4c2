"""For running Ray in a network namespace (`unshare --net`), where it cannot reach outside."""

import fcntl
import os
import socket
import struct

SIOCSIFFLAGS, IFF_UP = 0x8914, 1


def use_loopback_alone() -> None:
    """Bring up the loopback interface of a new namespace, and refuse any other network."""
    names = [name for _, name in socket.if_nameindex()]
    if names != ["lo"]:
        raise SystemExit(f"Run this under `unshare --net`: it can see {', '.join(names)}.")
    with socket.socket() as handle:
        fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
