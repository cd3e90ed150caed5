"""A TCP proxy on loopback: a load balancer, a link that can be cut, or a slow line."""

import contextlib
import socket
import threading
import time


class Line:
    """One direction of a slow line, which all connections share."""

    def __init__(self, bits_per_second):
        self._bits_per_second = bits_per_second
        self._lock = threading.Lock()
        self._free_at = 0.0
        self.bytes = 0

    def carry(self, length):
        with self._lock:
            # A sleep that overshoots on a busy machine must not make the line slower.
            start = max(self._free_at, time.monotonic() - 0.1)
            self._free_at = done = start + length * 8 / self._bits_per_second
            self.bytes += length
        time.sleep(max(0, done - time.monotonic()))


class Proxy:
    """Passes each new connection to the address that `choose()` gives."""

    def __init__(self, address, choose, lines=(None, None)):
        self.address, self._choose, self._lines = address, choose, lines
        self._listener = socket.create_server(_split(address))
        self._sockets = [self._listener]
        self.passing = threading.Event()
        """While it is clear, bytes are held back, as TCP does when packets are lost."""
        self.passing.set()
        self._acceptor = _background(self._accept)

    def close(self):
        _shut_down(self._listener)
        self._acceptor.join()
        self.passing.set()
        for each in self._sockets:
            _shut_down(each)
            each.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.socket()
                self._sockets += [near, far]
                if far.connect_ex(_split(self._choose())):
                    _shut_down(near)
                    continue
                _background(self._copy, near, far, self._lines[0])
                _background(self._copy, far, near, self._lines[1])

    def _copy(self, source, sink, line):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(16384):
                self.passing.wait()
                if line:
                    line.carry(len(data))
                sink.sendall(data)
        _shut_down(sink)


def _split(address):
    ip, port = address.split(":")
    return ip, int(port)


def _shut_down(sock):
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)


def _background(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread
