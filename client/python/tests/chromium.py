"""Debian's Chromium, headless, and able to reach nothing but loopback addresses."""

import itertools
import json
import subprocess
from pathlib import Path

from harness import PATIENCE, wait_for


def command(directory, *options):
    """The command line of a Chromium that keeps its files in `directory`."""
    profile, guard = directory / "profile", directory / "loopback_only.so"
    source = Path(__file__).with_name("loopback_only.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", guard, source], check=True)
    return [
        *("env", f"LD_PRELOAD={guard}"),
        *("chromium", "--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={profile}"),
        *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
        *("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*", *options),
    ]


class Browser:
    """One tab, driven through the DevTools protocol. `events` holds all that it has reported."""

    def __init__(self, directory):
        # Chromium reads commands from descriptor 3, and answers on 4.
        redirect = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >&2', "sh"]
        self._log = directory / "chromium.log"
        with self._log.open("wb") as log:
            self._child = subprocess.Popen(
                redirect + command(directory, "--remote-debugging-pipe", "about:blank"),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
            )
        self._ids, self._unread, self._session, self.events = itertools.count(1), b"", {}, []

    def __enter__(self):
        try:
            tab = self.call("Target.createTarget", url="about:blank")
            self._session = self.call("Target.attachToTarget", flatten=True, **tab)
            for domain in ("Log", "Network", "Runtime"):
                self.call(f"{domain}.enable")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        """Chromium exits when its pipe closes."""
        with self._child:
            try:
                self._child.communicate(timeout=PATIENCE)
            finally:
                self._child.kill()

    def call(self, method, **params):
        request = {"id": next(self._ids), "method": method, "params": params, **self._session}
        self._child.stdin.write(json.dumps(request).encode() + b"\0")
        self._child.stdin.flush()
        while (message := self._receive()).get("id") != request["id"]:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            chunk = self._child.stdout.read1()
            assert chunk, f"Chromium has exited:\n{self._log.read_text()}"
            self._unread += chunk
        message, self._unread = self._unread.split(b"\0", 1)
        return json.loads(message)

    def reported(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def evaluate(self, script):
        result = self.call(
            "Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def open(self, url):
        self.call("Page.navigate", url=url)
        loaded = f"location.href == {json.dumps(url)} && document.readyState == 'complete'"
        wait_for(f"{url} to load", lambda: self.evaluate(loaded))

    def emulate(self, width, scheme, height=800):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.call("Emulation.setEmulatedMedia", features=features)
