"""A command's terminal, driven through the socket."""


class Terminal:
    def __init__(self, daemon, id):
        self.daemon, self.id = daemon, id

    @classmethod
    def start(cls, daemon, command, **params):
        what = {"command": command} if isinstance(command, str) else {"argv": command}
        return cls(
            daemon, daemon.call("process.start", **{"terminal": True, **what, **params})["id"]
        )

    def call(self, method, **params):
        return self.daemon.call(method, id=self.id, **params)

    def send(self, data, **params):
        self.call("process.write", data=data, **params)

    def expect(self, pattern=None, **params):
        given = {} if pattern is None else {"pattern": pattern}
        return self.call("terminal.expect", **{"timeout": 60, **given, **params})

    def see(self, pattern, **params):
        result = self.expect(pattern, **params)
        assert result["matched"], result
        return result

    def batch(self, *steps, **params):
        return self.call("terminal.batch", steps=steps, **{"timeout": 60, **params})

    def wait(self):
        result = self.call("process.wait", timeout=60)
        assert result["status"] != "running", result
        return result
