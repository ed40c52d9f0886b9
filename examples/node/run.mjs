// Stream a sandboxed command's output, with a stock JSON-RPC library.
//   npm install && node run.mjs 'make test'
import { execFileSync } from "node:child_process";
import { connect } from "node:net";
import { createInterface } from "node:readline";
import { JSONRPCClient, JSONRPCServer, JSONRPCServerAndClient } from "json-rpc-2.0";

const status = JSON.parse(execFileSync("sbxctl", ["daemon", "start", "--json"]));
const socket = connect(status.socket);

// Messages are one JSON text per line. The "server" half receives the daemon's notifications.
const rpc = new JSONRPCServerAndClient(
  new JSONRPCServer(),
  new JSONRPCClient((message) => void socket.write(JSON.stringify(message) + "\n")),
);
createInterface({ input: socket }).on("line", (line) => rpc.receiveAndSend(JSON.parse(line)));
socket.on("close", () => rpc.rejectAllPendingRequests("the daemon went away"));

rpc.addMethod("process.output", ({ stream, data }) => process[stream].write(data));
rpc.addMethod("process.exit", ({ exit_code }) => {
  process.exitCode = exit_code ?? 125;
  socket.end();
});

process.exitCode = 125;
const { id } = await rpc.request("process.start", {
  command: process.argv[2] ?? "uname -a",
  policy: { workspace: process.cwd() },
});
await rpc.request("process.subscribe", { id });
