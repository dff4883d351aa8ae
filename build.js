// Compiles the source into dist/, and bundles the command's entry so that it starts quickly. Types are checked apart.
import { execFileSync } from 'node:child_process'
import { chmodSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { buildSync } from 'esbuild'

rmSync('dist', { recursive: true, force: true })
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
execFileSync(process.execPath, [tsc, '--noCheck'], { stdio: 'inherit' })
buildSync({
  entryPoints: ['dist/cli/bin.js'],
  outfile: 'dist/cli/peercache.cjs',
  bundle: true,
  platform: 'node',
  target: 'node20',
  packages: 'external',
  external: ['./main.js'],
})
chmodSync('dist/cli/peercache.cjs', 0o755)
