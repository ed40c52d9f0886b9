"""The Python client: a fresh sandbox, a lasting one, streaming, a prompt and a tool call."""

from sbxctl import Client

with Client({"workspace": "."}, agent="example") as client:
    print(client.run("echo hello").stdout, end="")

    with client.sandbox() as sandbox:
        sandbox.write_file("/tmp/count.sh", "for n in 1 2 3; do echo $n; done")
        for piece in sandbox.start(["sh", "/tmp/count.sh"]).stream():
            print(piece.text, end="")

        with sandbox.start('read -p "Name? " name; echo "hi $name"', terminal=True) as process:
            process.expect(r"Name\? ")
            process.write("sbxd\n")
            print(process.expect(r"hi \w+\n").match, end="")

        # Give sandbox.tools() to a model, and pass on each call that it makes.
        print(sandbox.call_tool("read_file", {"path": "/tmp/count.sh"}).text)
