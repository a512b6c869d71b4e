// The page's connection to the daemon: the token, requests, and a WebSocket that keeps coming back.

import { $ } from "./dom.js";

const SILENCE_MS = 3000; // the daemon sends its status four times a second
const RETRY_MS = 1000;

/** The token arrives after the #, which browsers never send, and is taken out of the address bar. */
function adoptToken() {
  if (!location.hash.startsWith("#token=")) return;
  keepToken(location.hash);
  history.replaceState(null, "", location.pathname);
}

const keepToken = (text) => sessionStorage.setItem("token", text.split("#token=").pop().replace(/[^\w-]/g, ""));
const token = () => sessionStorage.getItem("token") ?? "";

adoptToken();
addEventListener("hashchange", () => {
  adoptToken();
  $("login").close();
});

async function askForToken() {
  $("login").showModal();
  await new Promise((done) => $("login").addEventListener("close", done, { once: true }));
  if ($("token").value) keepToken($("token").value);
  $("token").value = "";
}

/** Resolves to the reply, or fails with the daemon's own sentence. A route is under api/v1 unless it is the page's. */
export async function request(method, route, body) {
  const response = await fetch(route.startsWith("page/") ? route : `api/v1/${route}`, {
    method,
    headers: { Authorization: `Bearer ${token()}`, "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
    signal: route === "status" ? AbortSignal.timeout(SILENCE_MS) : null,
  }).catch(() => {
    throw new Error("biosoc does not answer");
  });
  if (response.headers.get("Content-Type") === "application/octet-stream") return parse(await response.arrayBuffer());
  const reply = await response.json();
  if (!response.ok) throw Object.assign(new Error(reply.error), { status: response.status });
  return reply;
}

/** Resolves once `route` takes the token, for which it asks as often as need be. */
export async function logIn(route) {
  for (;;) {
    try {
      return await request("GET", route);
    } catch (error) {
      if (error.status !== 401) throw error;
      await askForToken();
    }
  }
}

/** A binary message is the length of a JSON header, the header, and an array. */
function parse(data) {
  if (typeof data === "string") return JSON.parse(data);
  const length = new DataView(data).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(new Uint8Array(data, 4, length)));
  return { ...header, values: new Float32Array(data, 4 + length) };
}

export class Connection {
  #socket = null;

  constructor(onMessage, onLost) {
    this.onMessage = onMessage;
    this.onLost = onLost;
  }

  send(message) {
    if (this.#socket?.readyState === WebSocket.OPEN) this.#socket.send(JSON.stringify(message));
  }

  async run() {
    for (;;) {
      try {
        // A refused WebSocket does not say why, so a plain request goes first.
        await logIn("status");
        const heard = await this.#listen();
        this.onLost(heard ? "the daemon does not answer" : "the daemon takes no more viewers, or a proxy is in the way");
      } catch (error) {
        this.onLost(error.message);
      }
      await new Promise((done) => setTimeout(done, RETRY_MS));
    }
  }

  /** Resolves when the socket has closed or fallen silent, to whether it ever spoke. */
  #listen() {
    const url = new URL("live", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(url, ["biosoc", `token.${token()}`]));
    socket.binaryType = "arraybuffer";
    return new Promise((done) => {
      let heard = false;
      const end = () => {
        clearTimeout(watchdog);
        socket.onmessage = socket.onclose = null;
        socket.close();
        done(heard);
      };
      let watchdog = setTimeout(end, SILENCE_MS);
      socket.onclose = end;
      socket.onmessage = ({ data }) => {
        heard = true;
        clearTimeout(watchdog);
        watchdog = setTimeout(end, SILENCE_MS);
        this.onMessage(parse(data));
      };
    });
  }
}
