// Charge points and central systems of `ocpp-rpc` in strict mode, driven by tests/support/ocpp.py.
// Each line of input is a command, and each line of output is its result or an event.
const { RPCClient, RPCServer, createRPCError } = require("ocpp-rpc");
const fs = require("fs");
const readline = require("readline");

const peers = new Map();
const servers = new Map();
const unanswered = new Map();
let calls = 0;

const say = (message) => process.stdout.write(JSON.stringify(message) + "\n");

function adopt(peer, client) {
  peers.set(peer, client);
  client.on("strictValidationFailure", ({ method, error }) =>
    say({ peer, fault: `${method}: ${error.message}` }));
  client.on("badMessage", ({ error }) => say({ peer, fault: error.message }));
  client.handle(({ method, params }) => new Promise((resolve, reject) => {
    unanswered.set(++calls, { resolve, reject });
    say({ peer, call: calls, method, params });
  }));
}

const commands = {
  async connect({ peer, endpoint, identity, protocols, password, ca }) {
    const wsOpts = ca ? { ca: fs.readFileSync(ca) } : {};
    const client = new RPCClient({
      endpoint, identity, protocols, password, wsOpts, strictMode: true, reconnect: false,
    });
    adopt(peer, client);
    await client.connect();
    return client.protocol;
  },
  async listen({ peer, port, protocols, password }) {
    const server = new RPCServer({ protocols, strictMode: true });
    server.auth((accept, reject, handshake) =>
      !password || String(handshake.password) === password ? accept() : reject(401));
    server.on("client", (client) => {
      adopt(peer, client);
      say({ peer, joined: client.identity, protocol: client.protocol });
    });
    servers.set(peer, server);
    return (await server.listen(port, "127.0.0.1")).address().port;
  },
  call: ({ peer, method, params }) => peers.get(peer).call(method, params),
  answer({ call, result, error }) {
    const { resolve, reject } = unanswered.get(call);
    unanswered.delete(call);
    error ? reject(createRPCError(error)) : resolve(result);
  },
  drop: ({ peer }) => peers.get(peer)?.close({ force: true }),
  async close({ peer }) {
    await peers.get(peer)?.close({ force: true });
    await servers.get(peer)?.close({ force: true });
  },
};

readline.createInterface({ input: process.stdin })
  .on("line", async (line) => {
    const command = JSON.parse(line);
    try {
      say({ done: command.id, result: (await commands[command.do](command)) ?? null });
    } catch (error) {
      say({ done: command.id, error: `${error.rpcErrorCode ?? error.code} ${error.message}` });
    }
  })
  .on("close", () => process.exit());
