"""Headless Chromium, driven through its DevTools pipe."""

import json
import os
import select
import subprocess
from pathlib import Path

import chromium

CHROMIUM = chromium.CHROMIUM if os.name == "posix" else None  # its pipe is set up by sh
PATIENCE_S = 120


class Browser:
    def __init__(self, profile):
        program = chromium.command(profile, "--remote-debugging-pipe")
        # Chromium listens on descriptor 3 and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", *program]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self.unread, self.events, self.count, self.tab = b"", [], 0, {}
        target = self.call("Target.createTarget", url="about:blank")
        self.tab = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")
        self.call(
            "Emulation.setDeviceMetricsOverride", width=1040, height=900, deviceScaleFactor=1, mobile=False
        )

    def close(self):
        self.process.stdin.close()  # at which it quits
        try:
            self.process.wait(10)
        finally:
            self.process.kill()
            self.process.stdout.close()

    def _next(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], PATIENCE_S)[0], "Chromium does not answer"
            chunk = self.process.stdout.read(1 << 20)
            assert chunk, "Chromium has quit"
            self.unread += chunk
        message, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        self.count += 1
        message = {"id": self.count, "method": method, "params": params, **self.tab}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self._next()).get("id") != self.count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def run(self, script):
        answer = self.call("Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def open(self, file):
        """Load a report, and wait until its figures are drawn."""
        self.events, self.url = [], Path(file).resolve().as_uri()
        self.call("Page.navigate", url=self.url)
        while not self._seen("Page.loadEventFired"):
            self._next()
        self.run("window.drawn")

    def _seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    @property
    def complaints(self):
        """Uncaught errors, whatever was written to the console, and whatever the browser refused."""
        logged = [
            one for one in self._seen("Log.entryAdded") if one["entry"]["level"] in ("warning", "error")
        ]
        return [*self._seen("Runtime.exceptionThrown"), *self._seen("Runtime.consoleAPICalled"), *logged]

    @property
    def requests(self):
        urls = (one["request"]["url"] for one in self._seen("Network.requestWillBeSent"))
        return [url for url in urls if url != self.url and not url.startswith(("data:", "blob:"))]
