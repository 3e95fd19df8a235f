// Bundles each module of src/pages/ into the Python package. With --check, it only compares.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

const here = fileURLToPath(new URL(".", import.meta.url));
const target = join(here, "../tapservice/web/static/web/js");

function licences(inputs) {
  const packages = inputs.flatMap((path) => path.match(/^.*node_modules\/(?:@[^/]+\/)?[^/]+/) ?? []);
  return [...new Set(packages)].sort().map((path) => {
    const folder = join(here, path);
    const { name, version } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
    const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
    if (!file) throw new Error(`${name} has no licence file.`);
    return `${name} ${version}\n\n${readFileSync(join(folder, file), "utf8").trim()}\n`;
  });
}

const { outputFiles, metafile } = await build({
  absWorkingDir: here,
  entryPoints: ["src/pages/*.ts"],
  outdir: target,
  chunkNames: "shared-[hash]",
  bundle: true,
  splitting: true,
  format: "esm",
  target: "es2022",
  minify: true,
  legalComments: "none",
  metafile: true,
  write: false,
  logLevel: "warning",
}).catch(() => process.exit(1));

const wanted = new Map(outputFiles.map((file) => [basename(file.path), file.text]));
const notice = "The scripts in this folder are built from frontend/, and include these packages.\n";
wanted.set("LICENSES.txt", [notice, ...licences(Object.keys(metafile.inputs))].join(`\n${"-".repeat(80)}\n\n`));

mkdirSync(target, { recursive: true });
const shipped = (name) => (existsSync(join(target, name)) ? readFileSync(join(target, name), "utf8") : undefined);
const names = new Set([...wanted.keys(), ...readdirSync(target)]);
const stale = [...names].filter((name) => shipped(name) !== wanted.get(name));

if (!process.argv.includes("--check")) {
  for (const name of stale) {
    if (wanted.has(name)) writeFileSync(join(target, name), wanted.get(name));
    else rmSync(join(target, name));
  }
} else if (stale.length) {
  console.error(`The shipped bundle differs from its source in ${stale.join(", ")}. Run: make bundle`);
  process.exit(1);
}
