"""Which threads are inside the engine for one connection."""

import atexit
import contextlib
import threading
import weakref
from collections.abc import Iterator

from tenrel import _native, errors

# A function of the user's may never return.
_PATIENCE_AT_EXIT_SECONDS = 5


class Gate:
    def __init__(self, session: _native.Session) -> None:
        self._session = session
        self._changed = threading.Condition()
        self._inside = 0
        self._owner: int | None = None
        self._is_shut = False
        _gates.add(self)

    @contextlib.contextmanager
    def shared(self) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: self._owner in (None, threading.get_ident()))
            self._inside += 1
        try:
            yield
        except errors.Error:
            if self._is_shut and threading.current_thread().daemon:
                # This ends a thread with no traceback.
                raise SystemExit from None
            raise
        finally:
            with self._changed:
                self._inside -= 1
                self._changed.notify_all()

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """The statements of other threads end before the block, or wait until after it."""
        with self._changed:
            self._changed.wait_for(lambda: self._owner is None)
            self._owner = threading.get_ident()
        try:
            with self._changed:
                self._changed.wait_for(lambda: not self._inside)
            yield
        finally:
            with self._changed:
                self._owner = None
                self._changed.notify_all()

    def drain(self) -> None:
        """Python aborts if a worker is in one of its functions while it shuts down."""
        with self._changed:
            self._is_shut = self._inside > 0
        if self._is_shut:
            self._session.close()
            with self._changed:
                self._changed.wait_for(lambda: not self._inside, _PATIENCE_AT_EXIT_SECONDS)


_gates: weakref.WeakSet[Gate] = weakref.WeakSet()


@atexit.register
def _drain_all() -> None:
    for gate in list(_gates):
        gate.drain()
