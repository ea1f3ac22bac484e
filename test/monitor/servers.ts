import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { createServer } from "node:net";
import { json, text } from "node:stream/consumers";
import { onTestFinished } from "vitest";

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return `127.0.0.1:${server.address().port}`;
}

export async function startWebhook() {
  const hook = { posts: [], status: 204 };
  const server = createHttpServer(async (request, response) => {
    hook.posts.push(await json(request));
    response.writeHead(hook.status, { location: "/elsewhere", connection: "close" }).end();
  });
  return Object.assign(hook, { server, url: `http://${await listen(server)}/secret-path` });
}

export async function startGraphite() {
  const lines = [];
  const server = createServer(async (socket) => {
    const received = await text(socket).catch(() => "");
    lines.push(...received.split("\n").slice(0, -1));
  });
  return { lines, server, address: await listen(server) };
}
