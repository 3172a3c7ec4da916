/** A Redis-compatible server to test against. See {@link start} and {@link fixture}. */

import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { type Socket, connect } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout } from "node:timers/promises";

/** The path of the server's program. */
export const binary: string = join(__dirname, "reddle");
const SUPERVISOR = join(__dirname, "supervise.sh");
const HOST = "127.0.0.1";
const PATIENCE_MILLIS = 60_000;

/** The names and values of redis.conf, such as `{ maxmemory: "10mb" }`. */
export type Settings = Record<string, string | number | boolean>;

/** A server on a free loopback port. It ends with `stop`, or with this process. */
export interface Server {
  readonly host: string;
  readonly port: number;
  /** Such as `redis://127.0.0.1:40123`, with the password if `requirepass` gave one. */
  readonly url: string;
  /** Moves the clock forward. What was due has expired when this resolves. */
  advanceClock(milliseconds: number): Promise<void>;
  /** Stops the clock, so that only `advanceClock` moves it. */
  freezeClock(): Promise<void>;
  /** Lets the clock run on from where it stands. */
  resumeClock(): Promise<void>;
  /** Returns the clock to real time. */
  resetClock(): Promise<void>;
  /** Keeps a copy of all databases, indexes and functions in the server's memory. */
  saveCheckpoint(name: string): Promise<void>;
  /** Replaces all the data with a checkpoint's. The checkpoint stays, for the next time. */
  restoreCheckpoint(name: string): Promise<void>;
  /** Frees a checkpoint, if there is one of that name. */
  dropCheckpoint(name: string): Promise<void>;
  /** Ends the server without saving, and removes its folder. A second call does nothing. */
  stop(): Promise<void>;
}

/** What {@link fixture} needs of the context that node:test gives a test. */
export interface TestContext {
  after(hook: () => unknown): void;
}

/** Starts a server for one test alone, and stops it when that test is over. */
export async function fixture(test: TestContext, settings: Settings = {}): Promise<Server> {
  const server = await start(settings);
  // Hooks run in the order that they were added, and a client that loses its server may throw. A hook that is added
  // while they run comes last, after those that close the test's clients.
  test.after(() => test.after(server.stop));
  return server;
}

/** Starts a server with a temporary folder for its files, and resolves once it is ready. */
export async function start(settings: Settings = {}): Promise<Server> {
  const folder = fs.mkdtempSync(join(tmpdir(), "reddle-"));
  const portFile = join(folder, "port");
  // The log is read through its descriptor, since the folder goes as soon as the server ends.
  const log = fs.openSync(join(folder, "log"), "a+");
  const supervisor = spawn("/bin/sh", [SUPERVISOR, folder, binary, ...flags(settings, portFile)], {
    cwd: folder,
    // The developer's own REDDLE_* settings must not change what a test sees.
    env: Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("REDDLE_"))),
    stdio: ["pipe", log, log],
    // Ctrl-C must reach only the tests, whose clean-up may still need the server.
    detached: true,
  });
  try {
    await once(supervisor, "spawn");
    if (!(await appears(portFile, supervisor))) {
      await stop(supervisor);
      throw new Error(`reddle did not start:\n${readWhole(log)}`);
    }
  } finally {
    fs.closeSync(log);
  }
  // A server that nobody stops must not keep Node from exiting.
  supervisor.unref();
  (supervisor.stdin as Socket).unref();

  const port = Number(fs.readFileSync(portFile, "utf8"));
  const password = String(settings.requirepass ?? "");
  const login = password ? `:${encodeURIComponent(password)}@` : "";
  const call = (...words: string[]): Promise<void> => send(port, password ? [["AUTH", password], words] : [words]);
  return {
    host: HOST,
    port,
    url: `redis://${login}${HOST}:${port}`,
    advanceClock: (milliseconds) => call("CLOCK", "ADVANCE", String(Math.round(milliseconds))),
    freezeClock: () => call("CLOCK", "FREEZE"),
    resumeClock: () => call("CLOCK", "RESUME"),
    resetClock: () => call("CLOCK", "RESET"),
    saveCheckpoint: (name) => call("CHECKPOINT", "SAVE", name),
    restoreCheckpoint: (name) => call("CHECKPOINT", "RESTORE", name),
    dropCheckpoint: (name) => call("CHECKPOINT", "DROP", name),
    stop: () => stop(supervisor),
  };
}

function flags(settings: Settings, portFile: string): string[] {
  const defaults = { port: "auto", bind: HOST, save: "", "enable-clock-command": true };
  const chosen: Settings = { ...defaults, ...settings, "port-file": portFile };
  // The server would look for a relative path in its own temporary folder.
  if (chosen["seed-file"]) {
    chosen["seed-file"] = resolve(String(chosen["seed-file"]));
  }
  return Object.entries(chosen).flatMap(([name, value]) => [`--${name}`, text(value)]);
}

function text(value: Settings[string]): string {
  if (typeof value === "boolean") {
    return value ? "yes" : "no";
  }
  return String(value);
}

function hasEnded(child: ChildProcess): boolean {
  return child.exitCode !== null || child.signalCode !== null;
}

/** Waits for the port file, which the server writes once it is ready. */
async function appears(portFile: string, supervisor: ChildProcess): Promise<boolean> {
  const deadline = Date.now() + PATIENCE_MILLIS;
  while (!fs.existsSync(portFile)) {
    if (hasEnded(supervisor) || Date.now() > deadline) {
      return false;
    }
    await setTimeout(1);
  }
  return true;
}

async function stop(supervisor: ChildProcess): Promise<void> {
  if (!hasEnded(supervisor)) {
    supervisor.ref();
    supervisor.stdin?.destroy();
    await once(supervisor, "exit");
  }
}

function readWhole(descriptor: number): string {
  const bytes = Buffer.alloc(fs.fstatSync(descriptor).size);
  fs.readSync(descriptor, bytes, 0, bytes.length, 0);
  return bytes.toString();
}

/** Sends commands whose replies are one line each. They get a new connection, which no test can have spoilt. */
async function send(port: number, requests: string[][]): Promise<void> {
  const link = connect(port, HOST).setEncoding("utf8");
  link.setTimeout(PATIENCE_MILLIS, () => link.destroy(new Error("reddle did not answer")));
  link.write(requests.map(encode).join(""));
  let received = "";
  for await (const chunk of link) {
    received += chunk;
    const replies = received.split("\r\n").slice(0, -1);
    const error = replies.find((reply) => reply.startsWith("-"));
    if (error) {
      throw new Error(error.slice(1));
    }
    if (replies.length === requests.length) {
      return;
    }
  }
  throw new Error("the server closed the connection");
}

function encode(words: string[]): string {
  const bulks = words.map((word) => `$${Buffer.byteLength(word)}\r\n${word}\r\n`);
  return `*${words.length}\r\n${bulks.join("")}`;
}
