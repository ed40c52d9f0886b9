// Preloaded into Node under an allowlist. Releases that lack NODE_USE_ENV_PROXY get a fetch that
// tunnels through the proxy. Nothing is loaded until the first call.
"use strict";

const DISPATCHER = Symbol.for("undici.globalDispatcher.1");
const LOOPBACK = /^(localhost|sbxd|0\.0\.0\.0|127\.[\d.]+|::1)$/;

function connect({ hostname, port, protocol, servername }, done) {
  const net = require("net");
  const secure = protocol === "https:";
  const host = hostname.replace(/^\[|\]$/g, "");
  port = Number(port) || (secure ? 443 : 80);

  const finish = (socket, event) => {
    socket.once("error", done).once(event, () => done(null, socket.off("error", done)));
  };
  const upgrade = (socket) => {
    const name = servername || (net.isIP(host) ? undefined : host);
    const options = { socket, host, port, servername: name, ALPNProtocols: ["http/1.1"] };
    finish(require("tls").connect(options), "secureConnect");
  };

  const proxy = process.env[secure ? "https_proxy" : "http_proxy"];
  if (!proxy || LOOPBACK.test(host)) {
    return secure ? upgrade() : finish(net.connect({ host, port }), "connect");
  }
  const path = `${net.isIPv6(host) ? `[${host}]` : host}:${port}`;
  require("http")
    .request(proxy, { method: "CONNECT", path, headers: { host: path }, agent: false })
    .once("error", done)
    .once("connect", (response, socket) => {
      if (response.statusCode !== 200) {
        socket.destroy();
        done(new Error(response.statusMessage));
      } else if (secure) {
        upgrade(socket);
      } else {
        done(null, socket);
      }
    })
    .end();
}

// Node 22 would say at every start that the proxy support we switched on is experimental.
for (const print of process.listeners("warning")) {
  process.off("warning", print).on("warning", (warning) => {
    if (warning.code !== "UNDICI-EHPA") print(warning);
  });
}

// --use-env-proxy came with or after NODE_USE_ENV_PROXY in every release line.
if (globalThis.fetch && !process.allowedNodeEnvironmentFlags.has("--use-env-proxy")) {
  const builtin = globalThis.fetch;
  let installed = false;
  globalThis.fetch = function fetch(...args) {
    if (!installed) {
      installed = true;
      new Headers(); // loads the bundled undici, whose Agent class is exposed only this way
      const Agent = globalThis[DISPATCHER]?.constructor;
      // Any other class is the program's own choice of dispatcher.
      if (/^_?Agent$/.test(Agent?.name)) {
        globalThis[DISPATCHER] = new Agent({ connect });
      }
    }
    return builtin.apply(this, args);
  };
}
