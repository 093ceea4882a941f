// Preloaded into the suite's server, which gives `listen` no host and so would take every address.
const { Server } = require("node:net");

/** @type {(this: Server, port: number, host: string) => Server} */
const listen = Server.prototype.listen;

/**
 * @this {Server}
 * @param {unknown} port
 * @returns {Server}
 */
Server.prototype.listen = function (port) {
  return listen.call(this, Number(port), "127.0.0.1");
};
