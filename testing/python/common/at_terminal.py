"""Runs a command on a terminal. Each line of stdin is a prompt to wait for, `=`, and what to type then."""

import os
import pty
import signal
import sys
from contextlib import suppress

steps = [line.split("=", 1) for line in sys.stdin]
signal.alarm(60)
child, terminal = pty.fork()
if child == 0:
    os.execvp(sys.argv[1], sys.argv[1:])

shown = ""
# Reading fails once the command has ended.
with suppress(OSError):
    while more := os.read(terminal, 4096):
        os.write(1, more)
        shown += more.decode(errors="replace")
        if steps and steps[0][0] in shown:
            os.write(terminal, steps.pop(0)[1].encode())
