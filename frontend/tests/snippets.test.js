/** Checks copied code by having a real shell and a real Python read it. Nothing is sent anywhere. */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import { asPython, asShell } from "../src/query/snippets";
import { Random, times } from "./helpers";

const SERVICE = { tapUrl: "https://example.org/o'brien/tap", user: "" };
const PIECES = [..."a '\"\\\n\r\t%&+=;#!@<{é🔭\u2028\u202e\x7f", '"""', "$HOME", "$(echo x)", "`echo x`", "%20"];

function randomRequests(uploads = new Map()) {
  const random = new Random("snippets");
  const parameters = () => ({ LANG: "ADQL", "@name": random.text(PIECES, 4) });
  return times(300, () => ({ query: random.text(PIECES, 12), parameters: parameters(), uploads }));
}

/** Return the arguments of each command, from shell functions that take the names of wget and curl. */
function shellArguments(commands) {
  const functions = ["wget", "curl"].map((name) => `${name}() { printf '%s\\0' ${name} "$@" END; }\n`);
  const input = ["TAP_TOKEN=secret\n", ...functions, ...commands].join("");
  const calls = execFileSync("sh", { input, encoding: "utf8" }).split("\0END\0").slice(0, -1);
  return calls.map((call) => call.split("\0"));
}

const valuesOf = (words, option) => words.filter((_, index) => words[index - 1] === option);

/** Return each script's query, and the method and keywords of its call, as Python's own parser reads them. */
function pythonCalls(scripts) {
  const reader = `
import ast, json, sys
for script in json.load(sys.stdin.buffer):
    *_, query, table = ast.parse(script).body
    call = table.value.func.value
    keywords = {each.arg or "**": ast.literal_eval(each.value) for each in call.keywords}
    print(json.dumps({"query": ast.literal_eval(query.value), "method": call.func.attr, **keywords}))`;
  const output = execFileSync("python3", ["-c", reader], { input: JSON.stringify(scripts), encoding: "utf8" });
  return output
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
}

test("wget is given any query and variable unchanged", () => {
  const requests = randomRequests();

  const calls = shellArguments(requests.map((request) => asShell(request, SERVICE)));

  assert.deepEqual(
    calls.map((words) => [
      words[0],
      Object.fromEntries(new URLSearchParams(...valuesOf(words, "--post-data"))),
      words.at(-1),
    ]),
    requests.map(({ query, parameters }) => [
      "wget",
      { ...parameters, FORMAT: "csv", QUERY: query },
      `${SERVICE.tapUrl}/sync`,
    ]),
  );
});

test("with uploads, curl is given any query unchanged, and the file's name in quotes", () => {
  const requests = randomRequests(new Map([["mine", { name: `it's "a";b\\.csv` }]]));

  const calls = shellArguments(requests.map((request) => asShell(request, SERVICE)));

  assert.deepEqual(
    calls.map((words) => valuesOf(words, "--form-string")),
    requests.map(({ query, parameters }) => [
      "LANG=ADQL",
      `@name=${parameters["@name"]}`,
      "FORMAT=csv",
      `QUERY=${query}`,
      "UPLOAD=mine,param:file_mine",
    ]),
  );
  assert.equal(calls[0][0], "curl");
  assert.deepEqual(valuesOf(calls[0], "--form"), [String.raw`file_mine=@"it's \"a\";b\\.csv"`]);
});

test("Python is given any query and variable unchanged", () => {
  const requests = randomRequests();

  assert.deepEqual(
    pythonCalls(requests.map((request) => asPython(request, SERVICE, false))),
    requests.map(({ query, parameters }) => ({ query, method: "run_sync", "**": { "@name": parameters["@name"] } })),
  );
});

test("Python code keeps the query's lines, language and uploads, and runs a slow query as a job", () => {
  const query = "SELECT 1\nFROM t";
  const request = { query, parameters: { LANG: "PostgreSQL" }, uploads: new Map([["mine", { name: 'a"b.csv' }]]) };

  const script = asPython(request, SERVICE, true);

  assert.ok(script.includes(query));
  assert.deepEqual(pythonCalls([script]), [
    { query, method: "run_async", language: "PostgreSQL", uploads: { mine: 'a"b.csv' } },
  ]);
});

test("only a signed-in user's command sends a token, which it takes from the environment", () => {
  const [request] = randomRequests();

  const calls = shellArguments(["ada", ""].map((user) => asShell(request, { ...SERVICE, user })));

  assert.deepEqual(
    calls.map((words) => valuesOf(words, "--header")),
    [["Authorization: Bearer secret"], []],
  );
});
