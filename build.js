// Compiles the source into dist/, bundles the command's entry so that it starts quickly, and makes one file of the
// status page. Types are checked apart.
import { execFileSync } from 'node:child_process'
import { chmodSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { buildSync } from 'esbuild'
import { bundleTypes } from './bundle-types.js'

rmSync('dist', { recursive: true, force: true })
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
execFileSync(process.execPath, [tsc, '--noCheck'], { stdio: 'inherit' })
const types = bundleTypes('dist/client/index.d.ts')
for (const extension of ['d.ts', 'd.cts']) writeFileSync(`dist/peercache.${extension}`, types)
buildSync({
  entryPoints: ['dist/cli/bin.js'],
  outfile: 'dist/cli/peercache.cjs',
  bundle: true,
  platform: 'node',
  target: 'node20',
  packages: 'external',
  external: ['./main.js'],
  define: { 'import.meta.url': '__filename' },
})
// A herd or a checkout waits for these threads to start, and one file loads several times faster than its modules do.
for (const worker of ['dist/shared/io/worker', 'dist/shared/stream/relay-worker', 'dist/client/tree/copy-worker'])
  buildSync({
    entryPoints: [`${worker}.js`],
    outfile: `${worker}.bundle.cjs`,
    bundle: true,
    platform: 'node',
    target: 'node20',
    external: ['koffi', '@bokuweb/zstd-wasm'],
    define: { 'import.meta.url': '__filename' },
  })
chmodSync('dist/cli/peercache.cjs', 0o755)

const bundled = (name) =>
  buildSync({ entryPoints: [`tracker/admin/page/browser/${name}`], bundle: true, minify: true, write: false })
    .outputFiles[0].text
const page = readFileSync('tracker/admin/page/browser/page.html', 'utf8')
  .replace('<style></style>', () => `<style>${bundled('page.css')}</style>`)
  .replace('<script></script>', () => `<script>${bundled('page.ts')}</script>`)
writeFileSync('dist/tracker/admin/page/page.html', page)
